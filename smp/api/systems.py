"""`Importance` and `importance`."""

from __future__ import annotations

from smp.api.wrapping import returning
from smp.results.systems import ImportanceData
from smp.studies import importance as study


class Importance(ImportanceData):
    __doc__ = ImportanceData.__doc__


importance = returning(study.importance, Importance)
