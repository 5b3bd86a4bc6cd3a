"""`jaxmfenkf examples`: the repository's examples, for those who installed without a checkout."""

from pathlib import Path

from jaxmfenkf.core.atomic import atomic
from jaxmfenkf.io.files import refuse_to_overwrite

_PACKAGE = Path(__file__).parents[1]


def copy_examples(out: Path, *, overwrite: bool = False) -> list[str]:
    """Write the examples to `out`, and return their names. Copies that were edited are not replaced unasked."""
    folder = next(path for path in (_PACKAGE / "_examples", _PACKAGE.parent / "examples") if path.is_dir())
    contents = {out / path.name: path.read_bytes() for path in sorted(folder.iterdir()) if path.is_file()}
    changing = [path for path, content in contents.items() if not path.is_file() or path.read_bytes() != content]
    refuse_to_overwrite(changing, overwrite)
    for path in changing:
        with atomic(path) as temporary:
            temporary.write_bytes(contents[path])
    return [path.name for path in contents]
