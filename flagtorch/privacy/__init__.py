"""What a holder's draws give away of its rows."""
