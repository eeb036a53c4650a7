"""Reads a table of field data as whichever kind its headings show."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from smp.errors import ModelError, nearest
from smp.formats.tabular.columns import DataTable, Layout, read_table
from smp.formats.tabular.life_layouts import LifeLayout, WorkOrderLayout
from smp.formats.tabular.life_tables import lives_in
from smp.formats.tabular.lives import LifeData, ReadingOptions
from smp.formats.tabular.log_layout import LogLayout
from smp.formats.tabular.logs import Log, log_in
from smp.formats.tabular.work_orders import lives_in_work_orders

_LIFE_ROLES = ("time", "failed", "entry", "lower", "upper", "count", "installed", "removed", "unit")
_ORDER_ROLES = ("unit", "start", "finish", "type")


class _StatedLifeLayout(LifeLayout):
    """A log with a misspelt heading must not pass for a table in which every life has ended."""

    def takes_precedence(self, roles: Collection[str]) -> bool:
        is_stated = bool({*roles} & {"failed", "censored", "lower", "installed"})
        return is_stated and "status" not in roles and not self.missing(roles)


def names_of(given: Sequence[object] | str | None) -> list[str]:
    """From a list, or from text with commas, or from a list of such texts."""
    texts = [given] if isinstance(given, str) else map(str, () if given is None else given)
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


def _life_data(table: DataTable, options: ReadingOptions) -> LifeData:
    if isinstance(table.layout, WorkOrderLayout):
        table.ignore("failed", "the type of a job says whether it follows a failure")
        data = lives_in_work_orders(table, options)
    elif options.failure_types or options.ignored_types:
        message = "types of job are for work orders, which have the columns 'start' and 'finish'"
        raise table.sheet.error(table.header_line, message)
    else:
        data = lives_in(table, options)
    if not len(data.lives.lower):
        remedy = "; give a later end with --until" if data.history else ""
        raise table.sheet.error(None, f"the table holds no life{remedy}")
    table.titles.report(None, lacks_unit=not data.time_unit)
    return data


def read_lives(
    source: Any, chosen: Mapping[str, str], options: ReadingOptions, encoding: str | None
) -> LifeData:
    """A table of lives or of work orders. `chosen` gives the headings of some roles."""
    for role in (role for role in chosen if role not in (*_LIFE_ROLES, *_ORDER_ROLES)):
        hint = nearest(role, dict.fromkeys((*_LIFE_ROLES, *_ORDER_ROLES)))
        raise ModelError(f"no column has the role '{role}'; {hint}")
    heading, _, values = (part.strip() for part in chosen.get("failed", "").partition("="))
    have_all_failed = heading == "all" and not values
    options = options._replace(failed_values=names_of(values), have_all_failed=have_all_failed)
    chosen = {role: name for role, name in chosen.items() if role != "failed"}
    chosen |= {"failed": heading} if heading and not have_all_failed else {}
    layouts: list[Layout] = [WorkOrderLayout((), chosen), LifeLayout((), chosen)]
    if options.have_all_failed or chosen.keys() - {*_ORDER_ROLES}:
        if stray := sorted(chosen.keys() - {*_LIFE_ROLES}):
            raise ModelError(f"'{stray[0]}' is a column of work orders, and the others name lives")
        layouts = layouts[1:]
    elif options.failure_types or options.ignored_types or chosen.keys() - {*_LIFE_ROLES}:
        layouts = layouts[:1]
    return _life_data(read_table(source, layouts, encoding), options)


def read_field_data(
    source: Any,
    parameters: Collection[str],
    options: ReadingOptions,
    inspections: bool,
    encoding: str | None,
    states: Collection[str],
) -> Log | LifeData:
    """A log, or else a table of lives. The model's `states` help to detect the encoding."""
    log = LogLayout(parameters)
    layouts = (
        [log]
        if inspections
        else [log, _StatedLifeLayout(parameters), WorkOrderLayout(parameters), log]
    )
    table = read_table(source, layouts, encoding, states)
    if table.layout is log:
        if options.until is not None or options.failure_types or options.ignored_types:
            message = (
                "--until and the types of job are for work orders, and this is a log of states"
            )
            raise table.sheet.error(None, message)
        return log_in(table, options.time_unit or "", options.dates, inspections)
    return _life_data(table, options)
