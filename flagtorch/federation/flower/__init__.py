"""The study on Flower's SuperLink and SuperNodes.

Both run with `--isolation process`, in which Flower starts no app code itself. Our own process
takes the tasks and answers them with the installed flagtorch, so the app bundle that Flower
ships to nodes is never unpacked or run.
"""

import importlib.util
import os

from flagtorch.federation.launch import ENVIRONMENT

if importlib.util.find_spec("flwr") is None:
    raise ModuleNotFoundError(
        "A federation needs Flower. Install flagtorch with its federation extra.", name="flwr"
    )
os.environ.update(ENVIRONMENT)  # Flower reads these when it is imported
