"""Write a workspace from the installed package."""

import shutil
from pathlib import Path

from forerun.errors import InputError, StoreError

_CONTENT = ("Snakefile", "workflow", "config", "envs")


def shipped_workspace() -> Path:
    """Return the folder that has the package's own Snakefile and rules."""
    package = Path(__file__).parents[1]
    # A wheel carries a copy; an editable install lies in the checkout itself.
    return package / "workspace" if (package / "workspace").is_dir() else package.parents[1]


def init_workspace(directory: str | Path) -> list[Path]:
    """Copy the Snakefile, the rules, the profiles and the studies into a folder, and return the new files.

    Nothing is written if a file that is already there differs from the package's.
    """
    source = shipped_workspace()
    found = [path for name in _CONTENT for path in (source / name, *sorted((source / name).rglob("*")))]
    copies = {Path(directory) / path.relative_to(source): path for path in found if path.is_file()}
    try:
        if changed := [
            str(new) for new, old in copies.items() if new.exists() and new.read_bytes() != old.read_bytes()
        ]:
            raise InputError(
                f"{', '.join(changed)} would be overwritten: move them, or choose another folder"
            )
        written = [new for new in copies if not new.exists()]
        for new in written:
            new.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(copies[new], new)
    except OSError as error:
        raise StoreError(
            f"{error.filename}: {error.strerror}. Choose a folder that can be written."
        ) from None
    return written
