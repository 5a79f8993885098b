"""Reads QuantLib processes, curves, smiles and coupons as plain numbers, afresh each time."""
