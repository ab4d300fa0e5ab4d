"""The transition state of ammonia's inversion, by Sella on exact Hessians (`pip install sella`)."""

from ase.build import molecule
from ase.vibrations import VibrationsData
from sella import Sella

from openmm_sparsehess.optimize.calculator import HessianCalculator

atoms = molecule("NH3")
atoms.calc = calculator = HessianCalculator("default")

Sella(atoms, order=0, hessian_function=calculator.hessian, logfile=None).run(fmax=1e-4, steps=100)
minimum = atoms.get_potential_energy()

atoms.positions[:, 2] *= 0.4  # a guess: most of the way to flat
search = Sella(atoms, order=1, hessian_function=calculator.hessian, diag_every_n=1, logfile=None)
if not search.run(fmax=1e-4, steps=100):
    raise SystemExit("the search did not converge")

wavenumbers = VibrationsData.from_2d(atoms, calculator.hessian(atoms)).get_frequencies()
print(f"steps: {search.nsteps}")
print(f"barrier: {atoms.get_potential_energy() - minimum:.3f} eV")
print(f"H-N-H angle: {atoms.get_angle(1, 0, 2):.1f}°")
print(f"imaginary mode: {wavenumbers[0].imag:.0f}i cm⁻¹")
