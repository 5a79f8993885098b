import pytest
import QuantLib as ql
from hypothesis import HealthCheck, settings
from support import TODAY

import qlext

settings.register_profile(
    "quick", max_examples=60, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def fresh_world():
    ql.Settings.instance().evaluationDate = TODAY
    yield
    qlext.uninstall()
    ql.Settings.instance().includeReferenceDateEvents = False
    ql.IndexManager.instance().clearHistories()
