"""Each row's time in UTC, from whichever columns hold its parts and its zone."""

import datetime
import re

import numpy as np
import pandas as pd

from geoassim.errors import InputError, listing, option, warn
from geoassim.grids.times import DAY, show_range
from geoassim.notes import Notes
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers import dates, zones
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.numbers import read_numbers
from geoassim.observations.readers.request import Request
from geoassim.observations.time_bins import DAILY

# Dates of a station or of a file, which say nothing of when a value was measured.
_OF_THE_RECORD = re.compile(
    r"open|clos|since|install|establish|commission|calib|chang|modif|creat|process|import|"
    r"download|retriev|revis|first|result|updat|\b(id|code|number|no)\b"
)
_OF_AN_EVENT = re.compile(r"\b(max|min)(imum)?\b|peak|sun|length|duration")
_OF_TIME = re.compile(r"time|dat[aeu]|day|epoch|unix|stamp|fecha|\b(ts|dt|utc)\b")
_OF_A_PERIOD = re.compile(r"start|begin|from|\bend|stop|until|\bto\b")
_OFFSET = r"(utc|gmt|tz|time ?zone) ?offset( hours)?|offset (from )?(utc|gmt)"
_PARTS = ("year", "month", "day")


class Timing:
    """Reads the times, and adds to `roles` the columns that it finds by their content.

    `places` numbers each row's place. `free` are the columns that may yet get a role.
    """

    def __init__(
        self,
        cells: Cells,
        roles: dict[str, int],
        request: Request,
        free: list[int],
        places: np.ndarray,
        notes: Notes,
    ) -> None:
        self.cells, self.roles, self.request, self.notes = cells, roles, request, notes
        self.free, self.places = free, places
        self.unreadable = dates.Unreadable(len(cells))

    def read(self) -> np.ndarray | None:
        times = self._as_written()
        if times is not None and times.dtype.kind == "M":
            # A date with no hour is that day in any zone.
            times = self._with_hours(times)
            if _has_hours(times) or "hour" in self.roles or self._is_midnight():
                times = self._in_utc(times)
            else:
                self.notes.append(DAILY)
            times[self.unreadable.rows] = np.datetime64("NaT", "us")
        if self.unreadable.first is not None:
            count = np.count_nonzero(self.unreadable.rows)
            warn(f"{self.unreadable.first} Rows with such a time are flagged: {count:,}.")
        return times

    def _is_midnight(self) -> bool:
        """Whether 00:00 is meant as an hour, and is not merely how a date was saved."""
        at = self.roles.get("time")
        if at is None or not dates.has_clock(self.cells, at):
            return False
        is_one_hour = "time" in self.cells.header[at].lower() and len(self.cells.texts(at)) == 1
        return bool(self.request.timezone) or is_one_hour

    def _as_written(self) -> np.ndarray | None:
        cells, roles, unreadable = self.cells, self.roles, self.unreadable
        has_dates = "time" in roles and dates.holds_dates(cells, roles["time"])
        is_clock = "time" in roles and dates.holds_clock_times(cells, roles["time"])
        has_parts = set(_PARTS) <= set(roles) or ("year" in roles and "time" not in roles)
        lacks_date = "time" not in self.request.columns and (is_clock or "time" not in roles)
        if lacks_date and (found := self._date_by_content(is_clock or "hour" in roles)) is not None:
            if is_clock:
                roles.setdefault("hour", roles["time"])
            roles["time"], has_dates = found, True
        if has_parts and not has_dates:
            if "time" in roles:
                roles.setdefault("hour", roles["time"])
            parts = roles["year"], roles.get("month"), roles.get("day")
            return dates.dates_from_parts(cells, *parts, unreadable)
        if column := [roles[role] for role in ("time", "day", "month") if role in roles]:
            return dates.read_dates(cells, column[0], self.request.day_first, unreadable)
        if "hour" in roles and not dates.holds_clock_times(cells, roles["hour"]):
            return read_numbers(cells, roles["hour"], [])
        if "hour" in roles:
            return dates.read_hours(cells, roles["hour"], unreadable) / np.timedelta64(1, "h")
        return None

    def _reports(self, *columns: int) -> int:
        """How many distinct rows the places and some columns make."""
        keys = [self.places, *(self.cells.distinct(at)[0] for at in columns)]
        return len(pd.DataFrame(np.column_stack(keys)).drop_duplicates())

    def _date_by_content(self, is_needed: bool) -> int | None:
        """A column of dates is the time if it tells a place's rows apart, or is about one day."""
        cells, known = (
            self.cells,
            [self.roles[r] for r in (*_PARTS, "time", "hour", "minute") if r in self.roles],
        )
        has_parts = "year" in self.roles
        names = {at: headers.words(cells.header[at]) for at in self.free}
        dated = [at for at in self.free if not _OF_AN_EVENT.search(names[at])]
        if not (dated := [at for at in dated if dates.holds_dates(cells, at)]):
            return None
        without = self._reports(*known)
        adds = {at: self._reports(*known, at) > 1.1 * without for at in dated}
        for at in [at for at in dated if not adds[at]]:
            is_an_id = dates.is_counted(cells, at) and not _OF_TIME.search(names[at])
            if is_an_id or _OF_THE_RECORD.search(names[at]):
                dated.remove(at)
            if "updat" in names[at] and not has_parts:
                named = option("columns", {"time": cells.header[at]})
                self.notes.append(
                    ("  not the time", f"{cells.header[at]}, unless you give {named}")
                )
        dated.sort(
            key=lambda at: (
                not adds[at],
                bool(_OF_THE_RECORD.search(names[at])),
                not (re.search("utc|gmt", names[at]) or dates.name_their_zone(cells, at).any()),
            )
        )
        if not dated or (has_parts and not adds[dated[0]]):
            return None
        column = dated[0]
        if adds[column] or is_needed:
            return column
        try:
            times = dates.read_dates(
                cells, column, self.request.day_first, dates.Unreadable(len(cells))
            )
        except InputError:
            return column if len(cells.texts(column)) == 1 and "time" in names[column] else None
        if times.dtype.kind != "M" or (span := np.ptp(times[~np.isnat(times)])) < DAY:
            return column
        # Stations are built and serviced over years, and sampled over weeks.
        is_likely = span < 60 * DAY or _OF_TIME.search(names[column])
        if is_likely and not _OF_A_PERIOD.search(names[column]):
            warn(
                f"{cells.path}: the column {cells.header[column]!r} runs from {show_range(times)}, "
                "but is not taken for the time of the values. If it is, give "
                f"{option('columns', {'time': cells.header[column]})}; if not, "
                f"{option('columns', {'time': ''})}."
            )
        return None

    def _with_hours(self, days: np.ndarray) -> np.ndarray:
        """A date that has its own time of day needs no other."""
        cells, roles = self.cells, self.roles
        if _has_hours(days):
            return days
        if "hour" not in roles and "hour" not in self.request.columns:
            known = [roles[role] for role in ("time", *_PARTS) if role in roles]
            for at in self.free:
                is_other = at in roles.values() or _OF_AN_EVENT.search(
                    headers.words(cells.header[at])
                )
                if not is_other and dates.holds_clock_times(cells, at):
                    is_one = len(cells.texts(at)) == 1 and len(cells) > 1
                    if is_one or self._reports(*known, at) > 1.1 * self._reports(*known):
                        roles["hour"] = at
                        break
        if "hour" not in roles:
            return days
        times = days + dates.read_hours(cells, roles["hour"], self.unreadable)
        if "minute" in roles:
            times += pd.to_timedelta(read_numbers(cells, roles["minute"], []), "min").to_numpy()
        return self._on_the_right_day(times)

    def _on_the_right_day(self, times: np.ndarray) -> np.ndarray:
        """A local date with an hour in UTC is a day off in the evening or the morning."""
        cells = self.cells
        date, hour = (headers.words(cells.header[self.roles.get(r, 0)]) for r in ("time", "hour"))
        if "local" not in date or not re.search("utc|gmt", hour):
            return times
        if not (local := headers.column_called(cells.header, "time local")):
            raise InputError(
                f"{cells.path} has local dates but hours in UTC. Add a column 'Date UTC'."
            )
        ahead = times.astype("M8[D]") + dates.read_hours(cells, local[0], self.unreadable) - times
        return times + np.nan_to_num(np.floor(ahead / DAY + 10.9 / 24)).astype("m8[D]")

    def _in_utc(self, times: np.ndarray) -> np.ndarray:
        cells, roles, given = self.cells, self.roles, self.request.timezone
        own = [roles[role] for role in ("time", "hour") if role in roles]
        lacks = ~np.any(
            [np.isnat(times), *(dates.name_their_zone(cells, at) for at in own)], axis=0
        )
        if not lacks.any():
            return times
        label = " ".join(f"{cells.header[at]} {cells.units[at]}" for at in own)
        try:
            zone = zones.zone_called(given) if given else zones.zone_in(label)
        except ValueError as problem:
            if given:
                raise InputError(f"{given!r} {problem}") from None
            raise InputError(
                f"{cells.path}: the header {label.strip()!r} {problem} Or give it, as with "
                f"{option('timezone', 'UTC-6')}."
            ) from None
        if zone is not None:
            return self._shifted(times, zone, lacks, own[0] if own else 0)
        is_local = re.search(r"local|\bl[sd]t\b", headers.words(label)) is not None
        offsets = [] if "zone" in self.request.columns else headers.matching(cells.header, _OFFSET)
        if offsets and is_local:
            roles.setdefault("zone", offsets[0])
        if "zone" in roles:
            return self._by_zone_column(times, roles["zone"], lacks)
        if is_local or (offsets and read_numbers(cells, offsets[0], []).any()):
            hint = option("timezone", "America/Chicago")
            if offsets:
                hint = option("columns", {"zone": cells.header[offsets[0]]})
            warn(
                f"{cells.path}: the times in {listing(repr(cells.header[at]) for at in own)} "
                f"{'are' if is_local else 'may be'} local, but are taken as UTC. Give their zone, "
                f"as with {hint}, or confirm it with {option('timezone', 'UTC')}."
            )
        self.notes.append(("Assumed", "the times are UTC, since no zone is named"))
        return times

    def _by_zone_column(self, times: np.ndarray, column: int, rows: np.ndarray) -> np.ndarray:
        which, texts = self.cells.distinct(column)
        for number, text in enumerate(texts):
            try:
                zone = zones.zone_called(text)
            except ValueError as problem:
                hint = f"Or give one zone for all, as with {option('timezone', 'UTC-6')}."
                self.unreadable.add(
                    self.cells, column, which == number, ValueError(f"{problem} {hint}")
                )
            else:
                times = self._shifted(times, zone, rows & (which == number), column)
        return times

    def _shifted(
        self, times: np.ndarray, zone: datetime.tzinfo, rows: np.ndarray, column: int
    ) -> np.ndarray:
        shifted = times.copy()
        shifted[rows] = zones.in_utc(times[rows], zone)
        if (lost := np.isnat(shifted) & ~np.isnat(times)).any():
            problem = ValueError(f"is at an hour that {zone} skips or repeats.")
            self.unreadable.add(self.cells, column, lost, problem)
        return shifted


def _has_hours(times: np.ndarray) -> bool:
    known = times[~np.isnat(times)]
    return bool((known != known.astype("M8[D]")).any())
