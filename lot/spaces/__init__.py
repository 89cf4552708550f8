"""The distances within one table, and a few coordinates that give them."""
