"""`jaxmfenkf examples`: the repository's examples, for those who installed without a checkout."""

from pathlib import Path

from jaxmfenkf.io.outputs import claim

_PACKAGE = Path(__file__).parents[1]


def copy_examples(out: Path, *, overwrite: bool = False) -> list[str]:
    """Write the examples to `out`, and return their names. Copies that were edited are not replaced unasked."""
    folder = next(path for path in (_PACKAGE / "_examples", _PACKAGE.parent / "examples") if path.is_dir())
    files = [path for path in sorted(folder.rglob("*")) if path.is_file() and path.suffix != ".pyc"]
    contents = {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
    same = {name for name, own in contents.items() if (out / name).is_file() and (out / name).read_bytes() == own}
    with claim(out, "examples", overwrite=overwrite) as outputs:
        # An edited copy is known by the record, or by the copies beside it.
        outputs.reserve(sorted(contents.keys() - same), ours=lambda name: name in outputs.files or len(same) > 2)
        for name in contents.keys() - same:
            (outputs.stage / name).parent.mkdir(exist_ok=True)
            (outputs.stage / name).write_bytes(contents[name])
    return list(contents)
