"""Downloading published files, checking them, and caching the AnnData that they give."""

import hashlib
import logging
import tarfile
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, TypeAlias

import anndata as ad
import pooch
import scanpy as sc

from .._io.atomic import write_h5ad

Source: TypeAlias = str | PathLike[str] | None

_TIMEOUT_SECONDS = 60
_LARGEST_MEMBER = 2**31


class PublishedFile(NamedTuple):
    """A file's URL, the name of the argument for a local copy or mirror, and that argument."""

    url: str
    argument: str
    source: Source

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]


def load(
    name: str, files: list[PublishedFile], parse: Callable[..., ad.AnnData], verify: bool
) -> ad.AnnData:
    """`parse` the files, or read the cached result. Only verified data is cached."""
    folder = Path(sc.settings.datasetdir)
    cache = folder / f"sproga_{name}.h5ad"
    if cache.exists() and all(file.source is None for file in files):
        return ad.read_h5ad(cache)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            adata = parse(*(_obtain(file, folder, Path(scratch)) for file in files))
    except (OSError, ValueError, EOFError, tarfile.TarError, zlib.error) as error:
        advice = " and ".join(f"{file.url} ({file.argument}=)" for file in files)
        raise OSError(
            f"Could not load the {name} data: {str(error).rstrip('.')}. Download {advice} "
            f"yourself, then pass the path in that argument or put the file in {folder}."
        ) from error
    if verify:
        folder.mkdir(parents=True, exist_ok=True)
        write_h5ad(adata, cache)
    return adata


def _obtain(file: PublishedFile, folder: Path, scratch: Path) -> Path:
    if file.source is None and (folder / file.name).exists():
        return folder / file.name
    source = file.url if file.source is None else str(file.source)
    if not source.startswith(("http://", "https://")):
        return Path(source).expanduser()
    responses = ExitStack()
    downloader = pooch.HTTPDownloader(
        progressbar=int(sc.settings.verbosity) >= 1,
        timeout=_TIMEOUT_SECONDS,
        # 10x's server is reported to refuse Python's default User-Agent. A compressed response
        # would not have the announced length.
        headers={"User-Agent": f"sc_sproga/{version('sc-sproga')}", "Accept-Encoding": "identity"},
        # pooch leaves a refused response open, and its socket with it.
        hooks={"response": lambda response, **_: responses.enter_context(response)},
    )
    # pooch would log advice to pass a hash, but our hashes are of the files inside the archive.
    with responses, _quiet(pooch.get_logger()):
        return Path(pooch.retrieve(source, None, file.name, scratch, downloader=downloader))


@contextmanager
def _quiet(logger: logging.Logger) -> Iterator[None]:
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def members(archive: Path) -> Iterator[tuple[PurePosixPath, IO[bytes]]]:
    """The files of a tar archive. Nothing is extracted to disk."""
    with tarfile.open(archive) as tar:
        for member in tar:
            name = PurePosixPath(member.name.replace("\\", "/"))
            if name.is_absolute() or ".." in name.parts or not (member.isfile() or member.isdir()):
                raise ValueError(f"the archive member {member.name!r} points outside its folder")
            if member.size > _LARGEST_MEMBER:
                raise ValueError(f"the archive member {member.name!r} is far too large")
            if (file := tar.extractfile(member)) is not None:
                yield name, file


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def check_hash(what: str, content: bytes, expected: str) -> None:
    if (found := sha256(content)) != expected:
        raise ValueError(f"the SHA-256 hash of {what} is {found[:12]}…, not {expected[:12]}…")
