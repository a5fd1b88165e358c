"""Which rows of a graph are deleted, and in which order.

A row is a letter. A capital is expired and selected, and a small letter is a part that
needs an owner. ``"bA"`` says that b refers to A.
"""

import testtools

from purge.db.engine.row_graph import Layout
from purge.db.engine.schedule import Reason, Schedule

LAYOUT = Layout("t", identity=slice(1), states=slice(1, 5))
CASCADES = 5


def snapshot(name, unselected):
    is_expired = name.isupper()
    selected = is_expired and name not in unselected
    return name, is_expired, selected, is_expired, False, not is_expired, 1


class TestSolver(testtools.TestCase):
    def solve(self, rows, *references, held="", unselected=""):
        """Collect as the engine does, and return the rows that are deleted."""
        self.graph = graph = self.enterContext(Schedule())
        graph.add_rows(LAYOUT, [snapshot(name, unselected) for name in rows])
        while (nodes := graph.next_candidates(100, [])) is not None:
            for node in nodes:
                name = node.row[0]
                children = [child for child, parent in references if parent == name]
                referrers = [(node.id, snapshot(it, unselected)) for it in children]
                graph.add_referrers(LAYOUT, CASCADES, referrers)
                graph.add_blockers("live", [(node.id, False)] if name in held else [])
        graph.solve()
        graph.start(weight=lambda table: 1)
        pages = graph.judged("t", 2, is_deletable=True)
        return self.names(node for page in pages for node in page)

    def names(self, nodes):
        return "".join(sorted(node.row[0] for node in nodes))

    def units(self):
        return [self.names(self.graph.members(it.roots)) for it in self.graph.units()]

    def test_parts_follow_their_owner_at_any_depth(self):
        self.assertEqual("Abc", self.solve("A", "bA", "cb"))

    def test_a_held_row_holds_the_chain_above_it_but_not_below(self):
        self.assertEqual("D", self.solve("ABCD", "BA", "CB", "DC", held="C"))

    def test_a_held_part_keeps_its_whole_family(self):
        self.assertEqual("D", self.solve("AD", "bA", "cA", held="c"))

    def test_a_cycle_is_deleted_unless_one_of_it_is_held(self):
        self.assertEqual("AB", self.solve("AB", "AB", "BA"))
        self.assertEqual("", self.solve("AB", "AB", "BA", held="A"))

    def test_an_unselected_row_follows_only_a_row_that_is_deleted(self):
        self.assertEqual("AB", self.solve("A", "BA", unselected="B"))
        self.assertEqual("", self.solve("A", "BA", unselected="B", held="A"))

    def test_a_part_of_two_owners_needs_only_one(self):
        self.assertEqual("Bc", self.solve("AB", "cA", "cB", held="A"))

    def test_units_come_after_their_referrers_with_a_cycle_as_one(self):
        self.solve("ABCD", "BA", "CB", "BC", "DC", "eB")

        self.assertEqual(["D", "BCe", "A"], self.units())

    def test_an_unselected_row_is_in_its_ancestors_unit_until_that_is_split(self):
        self.solve("AD", "BA", "CB", "DC", "eB", unselected="BC")
        self.assertEqual(["D", "ABCe"], self.units())
        plain, tied = self.graph.units()
        self.graph.mark_deleted(self.graph.members(plain.roots))

        pieces = [self.graph.members(it.roots) for it in self.graph.split(tied)]

        self.assertEqual(["C", "Be", "A"], [*map(self.names, pieces)])
        self.assertIsNone(self.graph.split(plain))

    def test_a_unit_that_is_postponed_takes_along_those_that_need_it(self):
        self.solve("ABCD", "BA", "CB")
        roots = {
            self.names(self.graph.nodes(it.roots)): it.roots
            for it in self.graph.units()
        }

        self.graph.postpone(roots["B"], Reason.BUSY)

        self.assertEqual(["C", "D"], self.units())
        self.assertIn(("t", Reason.BUSY, 2), list(self.graph.left()))
