"""Joining each input that is a column to the output that feeds it.

The coin becomes a destination of that output. For a table, it is that of a stage which is added,
and which only passes the rows on.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from buffon_stream.connectors.connector import Destination
from buffon_stream.errors import UsageError
from buffon_stream.planner.scope import Scope
from buffon_stream.session.coin_deliveries import CoinSource, ColumnCoin
from buffon_stream.session.pipeline_routes import Pipeline, Route, TableOutput
from buffon_stream.session.stage_planning import columns_left_by, planned_without_waiting
from buffon_stream.session.table_changes import Changes
from buffon_stream.sources.coins.column_tosses import column_meant
from buffon_stream.sources.same_source import refuse_doubles
from buffon_stream.sources.specs import ColumnOfRows, Input


def _planned(pipeline: Pipeline) -> dict[str, Route]:
    with warnings.catch_warnings(action="ignore"):  # the run plans again, and gives them then
        return {route.output.name: route for route in planned_without_waiting(pipeline).routes}


class _Wiring:
    """Finds which outputs and coins a run needs, from the outputs that have a destination."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, self.routes = pipeline, _planned(pipeline)
        self.needed: set[str] = set()
        self.feeders: dict[str, str] = {}  # the output behind each coin that is tossed
        self.sources: Mapping[str, ColumnOfRows] = pipeline.column_inputs
        waiting = [name for name, request in pipeline.requests.items() if request.destinations]
        while waiting:
            if (name := waiting.pop()) not in self.needed:
                self.needed.add(name)
                waiting += filter(None, [self.pipeline.feeder_of(name)])
                waiting += map(self._feeder_for, self._coins_of(name))

    def _coins_of(self, output: str) -> list[str]:
        route = self.routes.get(output)
        return sorted(route.output.root.inputs & self.sources.keys()) if route else []

    def _feeder_for(self, coin: str) -> str:
        """Name the output that feeds a coin, and add one if the coin names a table."""
        pipeline, source = self.pipeline, self.sources[coin]
        name = source.name
        if table := pipeline.named_tables.get(name):
            name = f"column {source.column or 1} of {name}"
            while name in self.routes:
                name += "_"
            stage = TableOutput(table, Changes(), Scope(), ())
            self.pipeline = replace(pipeline, tables={**pipeline.tables, name: stage})
        self.feeders[coin] = name
        return name

    def _lineage(self, output: str | None) -> Iterator[str]:
        while output is not None:
            yield output
            output = self.pipeline.feeder_of(output)

    def _origin(self, output: str) -> str:
        """Say where an output's rows come from, in words that tell origins apart."""
        *_, first = self._lineage(output)
        table = self.pipeline.tables[first].table if first in self.pipeline.tables else None
        return f"table {table.name!r}" if table else f"output {first!r}"

    def _origins_behind(self, coin: str) -> set[str]:
        """Give the origin of a coin's rows, and those of all the coins that its flow waits for."""
        flows = {name: flow.names for flow in self.pipeline.flows for name in flow.names}
        behind = [self.feeders[coin]]
        for feeder in behind:  # which grows
            for name in self.needed.intersection(flows[feeder]):
                behind += {self.feeders[each] for each in self._coins_of(name)}.difference(behind)
        return set(map(self._origin, behind))

    def refuse_loops(self) -> None:
        """Refuse an output whose coin depends on its own rows, or waits for their flow."""
        for output in sorted(self.needed):
            for coin in self._coins_of(output):
                if (origin := self._origin(output)) in self._origins_behind(coin):
                    with self.routes[output].blamed():
                        raise UsageError(
                            f"output {output!r} reads the rows of {origin}, and input {coin} "
                            "depends on those too. Its tosses would not be independent of the "
                            "rows, and each could wait for the other. Use the column itself in "
                            "the formula, or take the coin from another table"
                        )

    def _traced(self, coin: str) -> Input:
        """Give an input for the place where a coin's column was last set, or was read."""
        source, feeder = self.sources[coin], self.feeders[coin]
        column, tables = source.column, self.pipeline.tables
        *_, first = lineage = list(self._lineage(feeder))
        table = tables[first].table if first in tables else None
        if feeder in self.routes:
            if not table or table.is_on_disk or table.spec.columns:
                column = column_meant(
                    source, columns_left_by(self.routes[feeder]).with_field(column)
                )
            elif not isinstance(column, str):  # it may be any, as the header has not come
                return Input(ColumnOfRows(self._origin(feeder)))
            for name in lineage:
                rows = self.routes[name].rows
                if not rows or column in rows.changes.set_names:
                    return Input(ColumnOfRows(f"output {name!r}", column))
        if table and table.is_on_disk:
            return Input(table.path, column=column, sheet=table.spec.sheet)
        return Input(ColumnOfRows(self._origin(feeder), column))

    def refuse_doubles(self) -> None:
        """Refuse two inputs that are one column, through whatever stages it has passed."""
        inputs = self.pipeline.inputs
        routes = (route for name, route in self.routes.items() if name in self.needed)
        used = {name for route in routes for name in route.output.root.inputs}
        traced = {
            n: self._traced(n) if n in self.feeders else inputs[n] for n in inputs if n in used
        }
        refuse_doubles(self.pipeline.entropy, traced)


def with_coins(pipeline: Pipeline) -> tuple[Pipeline, dict[str, ColumnCoin]]:
    """Give the pipeline for one run, with a destination for each column that a formula tosses.

    Those coins come second, by their inputs' names. An output that only feeds coins which nothing
    tosses is left out. This starts nothing.
    """
    wiring = _Wiring(pipeline)
    wiring.refuse_loops()
    wiring.refuse_doubles()
    pipeline, inputs, coins = wiring.pipeline, dict(pipeline.inputs), {}
    requests = {name: each for name, each in pipeline.requests.items() if name in wiring.needed}
    for name, feeder in wiring.feeders.items():
        coins[name] = coin = ColumnCoin(name, source := wiring.sources[name])
        inputs[name] = replace(inputs[name], source=replace(source, open=partial(CoinSource, coin)))
        destinations = (*requests[feeder].destinations, Destination(coin))
        requests[feeder] = replace(requests[feeder], destinations=destinations)
    wired = replace(
        pipeline,
        routes=[each for each in requests.values() if isinstance(each, Route)],
        tables={name: each for name, each in requests.items() if isinstance(each, TableOutput)},
        inputs=inputs,
        fresh={**pipeline.fresh, **dict.fromkeys(coins, True)},
    )
    return wired, coins
