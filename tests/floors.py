"""Print the lowest version that pyproject.toml admits of each dependency, as constraints."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        for requirement in group:
            if found := re.match(r"([\w-]+)[^>]*>=([\w.]+)", requirement):
                print(f"{found[1]}=={found[2]}")
