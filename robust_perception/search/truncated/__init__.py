"""GTM: the model with the least truncated loss, by branch and bound."""
