"""`Model` and `load`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from smp.api.wrapping import made_public, returning
from smp.formats import storage
from smp.model.model import ModelData


class Model(ModelData):
    __doc__ = ModelData.__doc__

    def _submodel(self, source: object) -> ModelData:
        return super()._submodel(load(source) if isinstance(source, (str, PathLike)) else source)

    def to_networkx(self, flat: bool = False) -> Any:
        """Convert the model to a networkx graph, which `from_networkx` turns back.

        Parameters
        ----------
        flat : bool, default False
            Whether lists and maps become JSON text, so that GraphML can hold every attribute.

        Returns
        -------
        networkx.MultiDiGraph
            The states as nodes and the transitions as edges, with a model file's keys.

        Examples
        --------
        >>> graph = smp.load("post-repair").to_networkx()
        >>> smp.Model.from_networkx(graph) == smp.load("post-repair")
        True
        """
        from smp.formats.networkx_graphs import to_networkx

        return to_networkx(self, flat)

    @staticmethod
    def from_networkx(graph: Any) -> Model:
        """Make a model from a directed graph.

        Parameters
        ----------
        graph : networkx.DiGraph or networkx.MultiDiGraph
            The attributes of its nodes and edges are the keys of states and transitions.

        Returns
        -------
        Model
            The same states and transitions.

        Examples
        --------
        >>> import networkx
        >>> graph = networkx.DiGraph([("on", "off", {"rate": 0.25})])
        >>> networkx.set_node_attributes(graph, {"on": "up", "off": "failed"}, "status")
        >>> smp.solve(smp.Model.from_networkx(graph)).mtsf
        4.0
        """
        from smp.formats.networkx_graphs import from_networkx

        return made_public(from_networkx(graph), Model)

    @staticmethod
    def from_generator(
        generator: Any, statuses: Sequence[str] | Mapping[str, str], name: str = ""
    ) -> Model:
        """Make a continuous-time Markov chain from its generator matrix.

        Parameters
        ----------
        generator : array, sparse matrix or DataFrame
            The transition rates, from the state of the row to that of the column.
        statuses : list or dict
            "up", "down" or "failed" for each state. A dict also gives the states their names.
        name : str, optional
            The title of results and diagrams.

        Returns
        -------
        Model
            A model that starts in the first state.

        Examples
        --------
        >>> model = smp.Model.from_generator([[-1, 1], [9, -9]], ["up", "failed"])
        >>> round(smp.solve(model).availability, 6)
        0.9
        """
        from smp.formats.matrices import from_generator

        return made_public(from_generator(generator, statuses, name), Model)

    @staticmethod
    def from_embedded(
        matrix: Any, holding: object, statuses: Sequence[str] | Mapping[str, str], name: str = ""
    ) -> Model:
        """Make a semi-Markov model from its embedded chain and its holding times.

        Parameters
        ----------
        matrix : array, sparse matrix or DataFrame
            The transition probabilities of the embedded chain.
        holding : list or dict
            The distribution of the holding time, for each state or for each pair of states.
        statuses : list or dict
            "up", "down" or "failed" for each state. A dict also gives the states their names.
        name : str, optional
            The title of results and diagrams.

        Returns
        -------
        Model
            A model that starts in the first state.

        Examples
        --------
        >>> holding = [smp.Exponential(mean=90), smp.Deterministic(10)]
        >>> model = smp.Model.from_embedded([[0, 1], [1, 0]], holding, ["up", "failed"])
        >>> round(smp.solve(model).availability, 6)
        0.9
        """
        from smp.formats.matrices import from_embedded

        return made_public(from_embedded(matrix, holding, statuses, name), Model)

    def _repr_svg_(self) -> str | None:
        from smp.figures.diagrams.drawing import notebook_svg

        return notebook_svg(self)


load = returning(storage.load, Model)
