"""Routes to the price of coupons on interest rates. They read the trade and the market through QuantLib alone.

Each definition has one place:

    trade.py         which coupons are unpaid, the observation days, and the options on each fixing
    forwards.py      a rate's forward or past fixing, and the period that it is for
    variance.py      the date on which a caplet rate reads its vols, and its variance time
    smiles.py        its vols
    wings.py         its tails beyond the last quotes
    adjustments.py   its timing or convexity adjustment
    floored_factor.py, repairs.py   what ``on_arbitrage="clip"`` changes
    floating.py      a range accrual coupon whose own rate has yet to fix
    market.py        discounting, correlation, and the `UnfixedRate` that gathers the above
"""
