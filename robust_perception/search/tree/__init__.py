"""Exact maximum consensus by tree search, after chapters 3 and 5 of Cai's thesis."""
