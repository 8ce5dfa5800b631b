"""Reads a site file: names, positions and tags, in any form that docs/reference/site-files.md
lists.

`read_site_file` is the entry point. `formats/` turns the file into a table, `positions/` finds the
columns that hold the position, `cells/` parses single values, and `files.py` runs those steps.
"""

from pathlib import Path

from quadpeer.sites.place import Place, SiteList, Skipped

__all__ = ["Place", "SiteList", "Skipped", "read_site_file"]


def read_site_file(
    path: str | Path,
    *,
    space: str | None = None,
    count: int | None = None,
    columns: str | None = None,
    tag_columns: tuple[str, ...] = (),
) -> SiteList:
    """The sites of the file, or the first `count` of them. Warnings are logged as well as returned.

    `space`, `columns` and `tag_columns` take the text of --space, --columns and --tag-column.
    Every failure is an InvalidInput.
    """
    # The readers are imported here, so that a command which reads no file does not load them.
    from quadpeer.sites.files import read_site_list
    from quadpeer.sites.options import ReadOptions

    return read_site_list(path, space, count, ReadOptions.parse(columns, tag_columns))
