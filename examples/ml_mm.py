"""ML/MM with openmm-ml: the tryptophan side chain of villin by an MLIP, and the rest by Amber14."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app, unit
from openmmml import MLPotential
from openmmml.mlpotential import MLPotentialImpl, MLPotentialImplFactory

import openmm_sparsehess as sh


class Bundled(MLPotentialImpl, MLPotentialImplFactory):
    """The bundled model as an openmm-ml potential. MLPotential("mace-off23-small") needs none of this."""

    def createImpl(self, name: str, **options: Any) -> MLPotentialImpl:
        return self

    def addForces(
        self, topology: app.Topology, system: openmm.System, atoms: list[int], forceGroup: int, **options: Any
    ) -> None:
        region, everything = app.Topology(), list(topology.atoms())
        residue = region.addResidue("ML", region.addChain())
        for index in atoms:
            region.addAtom(everything[index].name, everything[index].element, residue)
        alone = sh.load_potential("default").create_system(region, force="python")
        force = copy.copy(alone.getForce(0))
        force.setParticles(atoms)
        force.setForceGroup(forceGroup)
        system.addForce(force)


MLPotential.registerImplFactory("bundled", Bundled())

pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
villin = app.Modeller(pdb.topology, pdb.positions)
villin.delete(list(villin.topology.residues())[35:])  # the solvent
(tryptophan,) = (residue for residue in villin.topology.residues() if residue.name == "TRP")
side_chain = [atom.index for atom in tryptophan.atoms() if atom.name not in ("N", "H", "CA", "HA", "C", "O")]

classical = app.ForceField("amber14/protein.ff14SB.xml").createSystem(villin.topology, constraints=app.HBonds)
system = MLPotential("bundled").createMixedSystem(villin.topology, classical, side_chain)

# The cut bond is capped by a link atom: a virtual site, which is placed from its parents.
positions = np.vstack([villin.positions.value_in_unit(unit.nanometer), np.zeros(3)])
minimum = sh.minimize(system, positions, atoms=side_chain)
assert minimum.converged, minimum.message
hessian = sh.compute_hessian(system, minimum.positions, atoms=side_chain)

for term in hessian.stats.terms:
    print(f"{term.name:24} {term.method:10} {'exact' if term.exact else 'approximate'}")
print("modes of the side chain in its frozen protein (cm⁻¹):")
print(sh.normal_modes(hessian).wavenumbers.round())
