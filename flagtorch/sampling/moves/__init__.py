"""One file a move. A move proposes; `state.step` accepts."""
