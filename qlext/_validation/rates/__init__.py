"""Routes to the price of coupons on interest rates. They read the trade and the market through QuantLib alone.

Each definition has one place:

    trade.py         which coupons are unpaid, the observation days, and the options on each fixing
    forwards.py      a rate's forward or past fixing, and the period that it is for
    smiles.py        its vols, their wings, and its variance time
    adjustments.py   its timing or convexity adjustment
    market.py        discounting, correlation, and the `UnfixedRate` that gathers the above
"""
