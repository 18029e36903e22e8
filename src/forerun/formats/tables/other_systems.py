"""Tell the observation files of other assimilation systems from all others, and read them."""

from forerun.formats.files.addresses import Source
from forerun.formats.files.compressed import file_kind, unpacked
from forerun.formats.tables.assimilated import SystemReports
from forerun.formats.tables.ioda import holds_ioda, read_ioda
from forerun.formats.tables.obs_seq import holds_obs_seq, read_obs_seq


def holds_system_reports(path: Source, kind: str | None) -> bool:
    """Say whether a file of some ``file_kind`` is DART's observation sequence or JEDI's IODA."""
    if kind is None:
        return holds_obs_seq(unpacked(path))
    return kind == "netcdf" and holds_ioda(unpacked(path))


def read_system_reports(path: Source) -> SystemReports:
    """Return the reports in such a file."""
    read = read_ioda if file_kind(path) == "netcdf" else read_obs_seq
    return read(unpacked(path))
