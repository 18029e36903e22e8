"""The cases of a derived variable, such as a day's maximum: one for each start, window and site."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Mask
from forerun.formats.tables.table import ObservationTable
from forerun.progress import note, quietly, track, warn
from forerun.real.forecast.blocks import BLOCK_VALUES, slices
from forerun.real.forecast.derived import Derivation, DerivedVariable, derive_and_tell, derive_variable
from forerun.real.forecast.downscaling import at_found_sites
from forerun.real.forecast.events import Event
from forerun.real.forecast.history import updates_of
from forerun.real.forecast.observed_sites import observed_sites
from forerun.real.forecast.places import Places
from forerun.real.matching.rejections import GROSS, Tally
from forerun.real.verify.aligned import AlignedForecast
from forerun.real.verify.derived_reports import ObservedWindows, observed_windows, own_column
from forerun.real.verify.site_names import site_table
from forerun.real.verify.statistics import block_statistics
from forerun.verification.cases import CASE
from forerun.verification.tables import Subject

_HOUR = np.timedelta64(1, "h")


class DerivedScorer:
    """Scores every method's forecast of one derived variable, on the cases that all of them have.

    Attributes:
        tally: What became of the reports, once any were looked at.
    """

    def __init__(
        self,
        derivation: Derivation,
        methods: Mapping[str, xr.Dataset],
        table: ObservationTable,
        source_rows: ObservationTable | None,
    ) -> None:
        """``methods`` have the same starts, and leads of their own. ``source_rows`` observe the source."""
        self._derivation = derivation
        self._methods = {method: each for method, each in methods.items() if derivation.source in each}
        own_rows = own_column(derivation, table, source_rows)
        self._is_own_column = own_rows is not None
        self._rows = own_rows or source_rows
        self.tally: Tally | None = None

    def cases(
        self, events: Sequence[Event], cutoff: np.timedelta64 | None, *, include_used: bool
    ) -> dict[Subject, xr.Dataset]:
        """Return each method's statistics, for the windows that begin at or after any cut-off."""
        name = self._derivation.name
        if self._rows is None:
            warn(
                f"{name} is not scored: the table has neither {self._derivation.source} nor a column {name}."
            )
            return {}
        first, *_ = self._methods.values()
        source = self._at_stations(first, self._rows.rows)
        derived = None if source is None else derive_and_tell(self._derivation, source)
        if source is None or derived is None:
            return {}
        observed = observed_windows(derived, source, self._rows, is_own_column=self._is_own_column)
        self.tally = observed.matched.tally
        is_known = np.isfinite(observed.values) & np.isfinite(derived.spans[..., 1:])
        is_fair = np.ones(derived.spans.shape[:2], bool)
        if cutoff is not None:
            is_fair &= derived.spans[..., 0] >= cutoff / _HOUR
        if not include_used:
            is_fair &= ~self._used_by_updates(derived)
        unfair = int(is_known[~is_fair].sum())
        if unfair:
            note(
                f"{name}: {unfair} cases are not scored, since they begin before the cut-off, or an "
                f"update has used reports of their hours."
            )
        is_scored = is_known & is_fair[..., None]
        if not is_scored.any():
            lacks = (
                "are all left out" if is_known.any() else "all lack a report, of some hour or of the whole"
            )
            warn(f"{name} is not scored: its windows {lacks}.")
            return {}
        observed = ObservedWindows(np.where(is_scored, observed.values, np.nan), observed.matched)
        cases = self._statistics(derived, observed, self._rows.rows, events)
        leads = derived.array["lead"].to_numpy()
        labels = {"lead": leads if cutoff is None else leads - cutoff}
        return {subject: each.assign_coords(labels) for subject, each in cases.items()}

    def _at_stations(self, forecasts: xr.Dataset, rows: pd.DataFrame) -> xr.DataArray | None:
        """Return a method's source. A grid is brought to the stations first, as it is for an export."""
        source = self._derivation.source
        places = Places.of(forecasts)
        if not places.is_grid:
            return forecasts[source]
        sites = observed_sites(rows, places)
        if sites.empty:
            warn(f"{self._derivation.name} is not scored on a grid that holds no station with a position.")
            return None
        with quietly():
            return at_found_sites(forecasts, sites)[source]

    def _used_by_updates(self, derived: DerivedVariable) -> Mask:
        """Return by ``(start, lead)`` whether some update took in a report of a window, at any site."""
        starts = derived.array["init"].to_numpy()[:, None]
        begins = derived.spans[..., 0]
        ends = derived.spans[..., 1]
        used = np.zeros(begins.shape, bool)
        for forecasts in self._methods.values():
            for update in updates_of(forecasts[self._derivation.source]):
                for sites in update.sites:
                    newest = np.minimum((sites.last - starts) / _HOUR, update.last_lead)
                    used |= (begins < newest) & (ends >= (sites.first - starts) / _HOUR)
        return used

    def _aligned(
        self, derived: DerivedVariable, observed: ObservedWindows, rows: pd.DataFrame, sites: pd.DataFrame
    ) -> dict[str, AlignedForecast]:
        """Return each method's derived variable, to be read at the first one's sites and leads."""
        first, *others = self._methods
        arrays = {first: derived.array}
        positions = rows if rows["lat"].notna().any() else sites.assign(time=0)
        for method in others:
            source = self._at_stations(self._methods[method], positions)
            own = None if source is None else derive_variable(self._derivation, source)
            if own is None:
                note(f"The method '{method}' gives no {self._derivation.name}.")
                continue
            arrays[method] = own.array.reindex(lead=derived.array["lead"])
        return {
            method: AlignedForecast(array, reference=derived.array, matched=observed.matched, sites=sites)
            for method, array in arrays.items()
        }

    def _statistics(
        self, derived: DerivedVariable, observed: ObservedWindows, rows: pd.DataFrame, events: Sequence[Event]
    ) -> dict[Subject, xr.Dataset]:
        name = self._derivation.name
        reference = derived.array
        matched = observed.matched
        sites = site_table(reference, Places.of(reference), rows, matched)
        forecasts = self._aligned(derived, observed, rows, sites)
        member_count = sum(each.array.sizes["member"] for each in forecasts.values())
        starts_at_once = BLOCK_VALUES // (observed.values[0].size * member_count)
        blocks = defaultdict(list)
        for starts in track(slices(reference.sizes["init"], starts_at_once), f"Scoring {name}"):
            members = {method: each.members(matched, starts) for method, each in forecasts.items()}
            all_have = np.all([np.isfinite(each).any(axis=2) for each in members.values()], axis=0)
            labels = {"init": reference["init"].to_numpy()[starts], "lead": reference["lead"].to_numpy()}
            truth = xr.DataArray(
                np.where(all_have, observed.values[starts], np.nan), labels, (*CASE, "station")
            )
            for subject, statistics in block_statistics(name, members, truth, sites, events):
                blocks[subject].append(statistics)
        description = {
            "variable_units": str(reference.attrs.get("units", "1")),
            "variable_kind": matched.quantity.kind,
            "formula": self._derivation.text,
            "gross_errors": matched.tally.dropped[GROSS],
        }
        return {
            subject: xr.concat(parts, "init").assign_attrs(description) for subject, parts in blocks.items()
        }
