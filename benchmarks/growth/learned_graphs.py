"""How well PC finds the graph of the growth table's mediators, as they grow in number."""

import warnings

from studies import mediated

import eifkit as ek

if __name__ == "__main__":
    for size in 5, 10, 25, 50, 100:
        frame, roles, stated = mediated(size)
        with warnings.catch_warnings(record=True) as repairs:
            warnings.simplefilter("always", ek.EifkitWarning)
            graph = ek.discover(frame, **roles)
        found = set(map(frozenset, graph.directed + graph.undirected))
        edges = {frozenset(edge.split(" -> ")) for edge in stated.split("; ")}
        repaired = ", repaired" if repairs else ""
        print(f"{size} mediators: {len(found ^ edges)} wrong edges, of {len(edges)} true ones{repaired}")
