"""Zip and gzip files, never inflated past a limit."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.text.files import quoted

_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_LISTS = (".csv", ".tsv", ".txt", ".dat", ".json", ".geojson", ".gpx", ".xml", ".xlsx", ".xls")
_NAMES_SHOWN = 8


def gunzip(data: bytes) -> bytes:
    with _naming_damage("a gzip archive"), gzip.open(io.BytesIO(data)) as file:
        return _within_limit(file.read(limits.FILE_BYTES + 1))


class Archive:
    def __init__(self, data: bytes) -> None:
        with _naming_damage("a workbook (xlsx, ods) or a zip archive"):
            self._zip = zipfile.ZipFile(io.BytesIO(data))

    @property
    def is_workbook(self) -> bool:
        return not _WORKBOOK_PARTS.isdisjoint(name.lower() for name in self._zip.namelist())

    @property
    def inflated_size(self) -> int:
        """The total size that the archive declares for its members."""
        return sum(member.file_size for member in self._zip.infolist())

    def site_list(self, wanted: str | None) -> bytes:
        """The one member that could be a list of sites, or the one that is asked for."""
        member = self._zip.getinfo(self._choose(wanted))
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # The zipfile module inflates the other kinds without a bound.
            raise InvalidInput("the archive has an unusual compression: unpack it first")
        with _naming_damage("a zip archive"), self._zip.open(member) as file:
            return _within_limit(file.read(limits.FILE_BYTES + 1))

    def _choose(self, wanted: str | None) -> str:
        paths = [path for path in self._zip.namelist() if not path.startswith("__MACOSX/")]
        names = {path: path.rpartition("/")[2].lower() for path in paths}
        lists = [p for p, name in names.items() if name.endswith(_LISTS) and name[:6] != "readme"]
        if wanted:
            choices = [[path for path in paths if wanted.lower() in (path.lower(), names[path])]]
        else:
            choices = [
                [path for path in paths if names[path] == "doc.kml"],  # KMZ
                [path for path in paths if names[path].endswith(".kml")],
                [path for path in paths if names[path] == "stops.txt"],  # GTFS
                lists,
            ]
        if len(chosen := next(filter(None, choices), [])) == 1:
            return chosen[0]
        if any(name.endswith(".shp") for name in names.values()):
            raise InvalidInput("this is a shapefile: export it as GeoJSON or CSV")
        shown = ", ".join(map(quoted, (chosen or lists or paths)[:_NAMES_SHOWN]))
        raise InvalidInput(f"the archive has {shown}: choose one with --columns sheet=NAME")


def _within_limit(data: bytes) -> bytes:
    if len(data) > limits.FILE_BYTES:
        raise InvalidInput(f"the file inflates to more than {limits.FILE_BYTES >> 20} MiB")
    return data


@contextmanager
def _naming_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        RuntimeError,
        ValueError,
        OverflowError,
    ):
        raise InvalidInput(f"this is {kind}, but damaged or encrypted") from None
