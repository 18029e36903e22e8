"""A real study's files of forecasts: how they enter its catalogue, and how a job reads its starts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import xarray as xr

from forerun.arrays import Indices
from forerun.errors import InputError, StoreError
from forerun.formats.files.digests import content_digest
from forerun.formats.forecasts import ForecastContents, common_attributes, read_pieces
from forerun.formats.gridded.pieces import Piece
from forerun.stages.real.arrivals import Arrival, Inbox, PassingError, matching_files, require_one
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.fetching import fetched
from forerun.stages.real.listing import Fault, File, Forecasts, Version, in_order
from forerun.stages.real.networks import joined_by_name
from forerun.stages.real.schedule import files_of_other_ensembles
from forerun.stages.real.survey import stands_for, station_names, study_pieces, survey_forecasts
from forerun.stages.real.thinning import thinned_pieces


@dataclass
class ForecastInbox(Inbox[Forecasts]):
    """The files of forecasts. Each start of a file keeps its arrival number until its values change.

    Attributes:
        thinned_for: The settings by which old grids are pruned. If they change, any that still exist return.
    """

    variables: Sequence[str]
    needs_periods: bool = False
    thinned_for: str = field(default="", kw_only=True)

    def settings(self) -> object:
        return list(self.variables), self.needs_periods, self.thinned_for

    def _renewed(self, name: str, good: Version[Forecasts]) -> Version[Forecasts]:
        if good.thinned is None:
            return super()._renewed(name, good)
        held = good.held.units
        if self.variables and not any(stands_for(own, each) for own in held for each in self.variables):
            raise InputError(f"{name} is pruned, and only its {', '.join(held)} was kept")
        return replace(good, read_as=self.read_as)

    def read(self, arrival: Arrival[Forecasts]) -> Forecasts:
        pieces = study_pieces(arrival.copy, self.variables)
        held = survey_forecasts(pieces, arrival.copy, self.needs_periods)
        if held.layout.named and "station" in pieces[0].dims:
            self.catalogue.listing.networks[held.layout.digest] = station_names(pieces[0])
        predecessor = self.predecessor(arrival, held.digest)
        earlier = predecessor.held.starts if predecessor else {}
        same_bytes = predecessor is not None and predecessor.copy == arrival.copy.name
        starts = {}
        for start, own in held.starts.items():
            old = earlier.get(start)
            unchanged = old is not None and (same_bytes or old.digest == own.digest)
            if old and not unchanged and arrival.growing and own.fields < old.fields:
                raise PassingError(
                    f"{arrival.name} has {own.fields} of the {old.fields} fields it had, and may yet grow"
                )
            starts[start] = replace(own, arrived=old.arrived if old and unchanged else arrival.arrived)
        return replace(held, starts=starts)

    def look_for(self, patterns: Sequence[str]) -> dict[str, File[Forecasts]]:
        """Return what is now known of the files that match, of which one must be usable."""
        patterns = fetched(patterns, self.catalogue.root, self.known, self.variables)
        files = self.look(matching_files("forecasts", patterns, required=True, known=self.known), patterns)
        require_one("forecasts", files)
        if not files:
            raise InputError("forecasts: every file is withdrawn: take some off the key withdrawn")
        return self._of_one_ensemble(files)

    def look_for_any(self, patterns: Sequence[str]) -> dict[str, File[Forecasts]]:
        """Return the same for a further source, whose files may all be missing or bad."""
        patterns = fetched(patterns, self.catalogue.root, self.known, needed=False)
        paths = []
        for pattern in patterns:
            with suppress(InputError):
                paths += matching_files("forecasts", [pattern], required=False)
        return self._of_one_ensemble(self.look(paths, patterns))

    def _of_one_ensemble(self, files: dict[str, File[Forecasts]]) -> dict[str, File[Forecasts]]:
        """Go back to the good version of each file that was overwritten by one of another ensemble."""
        strangers = partial(files_of_other_ensembles, networks=self.catalogue.listing.networks)
        for name, reason in strangers(in_order(files)).items():
            before = self.known[name].good if name in self.known else None
            if before and before != files[name].good:
                fallen = self.fallen_back(
                    name, replace(files[name], good=before), Fault(reason, passing=True)
                )
                if fallen.usable and name not in strangers(in_order(files | {name: fallen})):
                    files[name] = fallen
        return files


def read_starts(
    catalogue: Catalogue, starts: Sequence[int], variables: Sequence[str], source: str | None = None
) -> xr.Dataset:
    """Return some starts from the catalogue's copies, each with its corrections. Values are read on use.

    They are the first source's, unless a further one is named.
    """
    listed = catalogue.listing.source(source)
    assert listed.schedule is not None
    versions = in_order(listed.files)
    # A part's rank is its position among its start's parts. The pieces are joined in the order of rank,
    # so that a later part's fields replace an earlier one's.
    runs: dict[tuple[int, str], list[int]] = {}
    for start in starts:
        for rank, part in enumerate(listed.schedule.starts[start].parts):
            runs.setdefault((rank, part.file), []).append(part.run)
    files = list(dict.fromkeys(file for _, file in runs))
    pieces_of = {}
    attributes = []
    for file in files:
        pieces_of[file], own_attributes = _contents(catalogue, file, versions[file])
        attributes += own_attributes
    pieces = []
    for (_, file), wanted in sorted(runs.items()):
        chosen = [_of_runs(piece, wanted) for piece in pieces_of[file]]
        pieces += [replace(piece, source=file) for piece in chosen if piece is not None]
    held = {name for file in files for name in versions[file].held.units}
    variables = [each for each in variables if any(stands_for(name, each) for name in held)]
    forecasts = joined_by_name(pieces, variables)
    return forecasts.assign_attrs(common_attributes(attributes))


def _contents(catalogue: Catalogue, file: str, version: Version[Forecasts]) -> ForecastContents:
    """Return what the catalogue has kept of a file."""
    if version.thinned is not None:
        return thinned_pieces(catalogue, version.thinned)
    copy = catalogue.copy_of(version.copy)
    if not copy.exists() or content_digest(copy) != copy.name:
        raise StoreError(f"{copy}, the copy of {file}, is lost or damaged. Delete it, and run again.")
    return read_pieces([copy])


def _of_runs(piece: Piece, runs: Sequence[int]) -> Piece | None:
    """Return a piece cut down to the runs that began at some times, or ``None`` if it has none of them."""
    seconds = piece.labels.starts.astype("datetime64[s]").astype(np.int64)
    chosen: Indices = np.flatnonzero(np.isin(seconds, runs))
    if len(chosen) == 0:
        return None
    if len(chosen) == len(seconds):
        return piece
    return replace(
        piece,
        labels=piece.labels._replace(starts=piece.labels.starts[chosen]),
        read=lambda where, places: piece.read([chosen[where[0]], *where[1:]], places),
    )
