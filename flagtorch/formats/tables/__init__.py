"""Tables as people save them, and a holder's data."""
