"""`robust-perception graph`."""

import argparse

from robust_perception.cli.flags import flag_values
from robust_perception.cli.printing import as_json, graph_as_text
from robust_perception.graph.optimize import optimize_graph
from robust_perception.graph.settings import OptimizeSettings
from robust_perception.io.files import replacing_together
from robust_perception.io.graphs.formats import describe_skipped, graph_format, read_graph, write_graph
from robust_perception.report.console import tell, warning


def run(options: argparse.Namespace) -> int:
    settings = flag_values(options, OptimizeSettings)
    for path in options.output:
        graph_format(path)
    graph = read_graph(*options.inputs)
    if graph.skipped:
        tell(warning(f'skipped {describe_skipped(graph.skipped)}'))
    estimate = optimize_graph(graph, **settings)
    # Files first: a reader such as `head` may close the pipe on a long answer.
    with replacing_together():
        for path in options.output if estimate.ok else ():
            write_graph(path, graph, estimate)
        if options.plot:
            from robust_perception.report.graph_plot import plot_graph

            plot_graph(options.plot, graph, estimate)
    print(as_json(estimate) if options.json else graph_as_text(estimate))
    return 0 if estimate.ok else 1
