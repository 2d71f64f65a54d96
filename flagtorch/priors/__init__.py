"""From a reservoir's draws to the prior of a stage. `choice.py` lists the families."""
