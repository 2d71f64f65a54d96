"""One file a move. A move proposes, and `state.step` accepts. `settings.MOVES` lists them."""
