"""One file a move. A move proposes, and `state.step` accepts. `tuning.MOVES` lists them."""
