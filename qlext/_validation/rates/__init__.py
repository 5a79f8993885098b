"""Routes to the price of coupons on interest rates."""
