"""Cutting hydrogen-capped fragments out of a protein. Lengths are in Å."""

from collections import Counter
from dataclasses import dataclass

import networkx as nx
import numpy as np
from openmm import app
from scipy.spatial.distance import cdist

CAP_LENGTH = {6: 1.09, 7: 1.01}


@dataclass(frozen=True)
class Fragment:
    kind: str
    numbers: np.ndarray
    positions: np.ndarray
    charge: int = 0


class Cutter:
    """Splits a topology into groups at the single bonds of sp3 carbons, and joins groups into fragments."""

    def __init__(self, topology: app.Topology) -> None:
        atoms = list(topology.atoms())
        self.numbers = np.array([atom.element.atomic_number for atom in atoms])
        self.bonds = nx.Graph((a.index, b.index) for a, b in topology.bonds())
        self.charges = np.array([self._formal_charge(atom) for atom in atoms])
        cuts = [(a, b) for a, b in self.bonds.edges if self._may_cut(a, b) or self._may_cut(b, a)]
        self.groups = [
            sorted(group) for group in nx.connected_components(nx.restricted_view(self.bonds, [], cuts))
        ]
        self.group_of = np.empty(len(atoms), int)
        for index, group in enumerate(self.groups):
            self.group_of[group] = index
        self.links = nx.Graph((self.group_of[a], self.group_of[b]) for a, b in cuts)
        self.links.add_nodes_from(range(len(self.groups)))
        # Rare residues, the termini and sulfur are drawn more often than their share of the atoms.
        counts = Counter(atom.residue.name for atom in atoms)
        weights = np.array([counts[atom.residue.name] ** -0.6 for atom in atoms])
        weights *= np.where(self.numbers == 16, 8, 1) * np.where(self.charges != 0, 4, 1)
        weights[[atom.index for atom in atoms if atom.name in ("OXT", "H3")]] *= 6
        self.weights = weights / weights.sum()

    def _formal_charge(self, atom: app.Atom) -> int:
        number, neighbours = self.numbers[atom.index], list(self.bonds[atom.index])
        names = {other.name for other in atom.residue.atoms()}
        if number == 7 and len(neighbours) == 4:
            return 1
        if atom.residue.name == "ARG" and atom.name == "CZ":
            return 1
        if atom.residue.name == "HIS" and atom.name == "CE1" and {"HD1", "HE2"} <= names:
            return 1
        return -int(sum(self.numbers[n] == 8 and self.bonds.degree[n] == 1 for n in neighbours) == 2)

    def _may_cut(self, a: int, b: int) -> bool:
        is_amide_nitrogen = self.numbers[b] == 7 and any(
            self.numbers[o] == 8 for c in self.bonds[b] if self.bonds.degree[c] == 3 for o in self.bonds[c]
        )
        is_sp3_carbon = self.numbers[a] == 6 and self.bonds.degree[a] == 4
        return bool(is_sp3_carbon and (self.numbers[b] == 6 or is_amide_nitrogen))

    def cut(self, positions: np.ndarray, kind: str, size: int, rng: np.random.Generator) -> Fragment:
        """At most `size` atoms around a random one.

        A "chain" grows along bonds, a "contact" along bonds from two atoms that touch,
        and a "sphere" takes whatever is nearest.
        """
        seeds = [int(rng.choice(len(positions), p=self.weights))]
        distances = cdist(positions[seeds], positions)[0]
        if kind == "contact":
            distances[list(nx.single_source_shortest_path_length(self.bonds, seeds[0], 6))] = np.inf
            seeds.append(int(distances.argmin()))
        if kind == "sphere":
            order = list(dict.fromkeys(self.group_of[np.argsort(distances)[:100]]))
        else:
            sources = set(self.group_of[seeds])
            hops = nx.multi_source_dijkstra_path_length(self.links, sources, cutoff=8)
            order = sorted(hops, key=lambda group: hops[group] + 0.99 * rng.random())
        chosen: set[int] = set()
        for group in order:
            larger = self._close_gaps(chosen | {group})
            if chosen and len(self._cap(larger, positions, kind).numbers) > size:
                break
            chosen = larger
        return self._cap(chosen, positions, kind)

    def _close_gaps(self, chosen: set[int]) -> set[int]:
        """Add each group that two chosen ones are bonded to, because their caps would collide."""
        while True:
            outside = Counter(n for group in chosen for n in self.links[group] if n not in chosen)
            gaps = {group for group, count in outside.items() if count > 1}
            if not gaps:
                return chosen
            chosen = chosen | gaps

    def _cap(self, chosen: set[int], positions: np.ndarray, kind: str) -> Fragment:
        atoms = [atom for group in sorted(chosen) for atom in self.groups[group]]
        caps = []
        for atom in atoms:
            for other in self.bonds[atom]:
                if self.group_of[other] not in chosen:
                    bond = positions[other] - positions[atom]
                    caps.append(
                        positions[atom] + bond * CAP_LENGTH[self.numbers[atom]] / np.linalg.norm(bond)
                    )
        return Fragment(
            kind,
            np.concatenate([self.numbers[atoms], np.ones(len(caps), int)]),
            np.vstack([positions[atoms], *caps]),
            int(self.charges[atoms].sum()),
        )
