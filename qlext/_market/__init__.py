"""Reads QuantLib processes, curves, smiles and coupons as plain numbers, and caches what it reads."""
