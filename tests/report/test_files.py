"""Other programs read our files and find the right numbers in them."""

import csv
from dataclasses import replace

import mdtraj
import numpy as np
import pytest
from modes.springs import lattice, network
from openmm import app
from scipy import sparse

import openmm_sparsehess as sh
from openmm_sparsehess.report import Frame, write_trajectory_report


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def one_residue(names, residue="LIG"):
    topology = app.Topology()
    residue = topology.addResidue(residue, topology.addChain())
    for name in names:
        topology.addAtom(name, app.element.carbon, residue)
    return topology


@pytest.fixture(scope="module")
def written(helix, tmp_path_factory):
    folder = tmp_path_factory.mktemp("modes")
    paths = sh.write_modes(folder, *helix, temperature=300, animate=(1, 3))
    assert sorted(paths) == sorted(folder.iterdir())
    return folder


def test_the_tables_hold_the_results(helix, written):
    modes = helix[1]
    rows = read_table(written / "modes.csv")
    assert list(rows[0])[:2] == ["mode", "wavenumber"] and rows[0]["mode"] == "1"
    np.testing.assert_allclose([float(row["wavenumber"]) for row in rows], modes.wavenumbers)
    rmsf = [float(row["rmsf_nm"]) for row in read_table(written / "fluctuations.csv")]
    np.testing.assert_allclose(np.square(rmsf), modes.fluctuations(300))
    correlation = read_table(written / "correlation.csv")
    assert float(correlation[0]["GLY13"]) == pytest.approx(modes.cross_correlation()[1, 7], abs=1e-4)
    entropy = next(r for r in read_table(written / "thermochemistry.csv") if r["quantity"] == "entropy")
    assert float(entropy["value"]) == pytest.approx(modes.thermochemistry(300).entropy)
    assert entropy["unit"] == "kJ/mol/K"


def test_prody_reads_the_nmd_file(helix, written):
    prody = pytest.importorskip("prody")
    theirs, atoms = prody.parseNMD(str(written / "modes.nmd"))
    modes = helix[1]
    np.testing.assert_allclose(atoms.getCoords(), 10 * modes.positions, atol=1e-3)
    np.testing.assert_allclose(theirs.getArray().T, modes.displacements.reshape(84, -1), atol=1e-6)
    # The scales are thermal amplitudes, so ProDy's own fluctuations are ours.
    np.testing.assert_allclose(prody.calcSqFlucts(theirs), 100 * modes.fluctuations(300), rtol=1e-3)
    assert atoms.select("name CA and chain B").getResnums().tolist() == list(range(11, 21))


def test_mdtraj_reads_the_animation_as_one_period_of_the_mode(helix, written, tmp_path):
    modes = helix[1]
    frames = mdtraj.load(written / "mode_003.pdb")
    assert [str(atom) for atom in frames.topology.atoms][:2] == ["GLY11-N", "GLY11-CA"]
    np.testing.assert_allclose(frames.xyz.mean(axis=0), modes.positions, atol=1e-4)
    assert modes.overlap(frames.xyz[5] - frames.xyz[15])[2] == pytest.approx(1, abs=1e-4)
    sh.write_animation(tmp_path / "a.pdb", *helix, amplitude=0.25, n_frames=4)
    steps = mdtraj.load(tmp_path / "a.pdb").xyz - modes.positions
    np.testing.assert_allclose(np.linalg.norm(steps, axis=2).max(axis=1), [0, 0.25, 0, 0.25], atol=2e-4)


def test_b_factors_are_in_their_pdb_columns_in_square_angstroms(helix, written):
    lines = (written / "b_factors.pdb").read_text().splitlines()[:-1]
    np.testing.assert_allclose([float(x[60:66]) for x in lines], 100 * helix[1].b_factors(300), atol=0.005)
    assert [a.element.symbol for a in app.PDBFile(str(written / "b_factors.pdb")).topology.atoms()][:3] == [
        *"NCC"
    ]


def test_odd_names_and_large_numbers_break_no_format(tmp_path):
    hessian = network(lattice((2, 2, 1)) - 500, stiffness=0.1)
    topology = one_residue(["=1+1", "C α", "[exit]", ""], residue='A,"B" C')
    sh.write_modes(tmp_path, hessian, sh.normal_modes(hessian), topology, title="two\nlines")
    lines = (tmp_path / "b_factors.pdb").read_text().splitlines()[:-1]
    assert {len(line) for line in lines} == {78} and float(lines[0][30:38]) == pytest.approx(-5000, abs=1)
    nmd = (tmp_path / "modes.nmd").read_text()
    assert [len(line.split()) for line in nmd.splitlines()[:5]] == [2, 5, 5, 5, 5] and "[" not in nmd
    row = read_table(tmp_path / "fluctuations.csv")[0]
    assert (row["name"], row["residue"]) == ("'=1+1", 'A,"B" C')


@pytest.mark.parametrize("names", ["ABCDEF", "FBD"])
def test_a_partial_hessian_takes_the_whole_topology_or_its_own(names, tmp_path):
    hessian = sh.Hessian(1e4 * np.eye(9), lattice((3, 1, 1)), [12] * 3, atoms=[5, 1, 3])
    sh.write_modes(tmp_path, hessian, sh.normal_modes(hessian), one_residue(names))
    rows = read_table(tmp_path / "fluctuations.csv")
    assert [row["name"] + row["atom"] for row in rows] == ["F5", "B1", "D3"]


def test_a_rerun_leaves_no_table_that_it_did_not_write(helix, tmp_path):
    sh.write_modes(tmp_path, *helix)
    snapshot = network(lattice((3, 2, 2)), strain=-0.3)
    paths = sh.write_modes(tmp_path, snapshot, sh.normal_modes(snapshot, 1, warn=False))
    assert sorted(paths) == sorted(tmp_path.iterdir()) and not (tmp_path / "b_factors.pdb").exists()


def test_one_atom_has_thermochemistry_and_no_modes(tmp_path):
    atom = sh.Hessian(np.zeros((3, 3)), [[0, 0, 0]], [40])
    sh.write_modes(tmp_path, atom, sh.normal_modes(atom))
    assert read_table(tmp_path / "modes.csv") == [] and read_table(tmp_path / "thermochemistry.csv")


def test_inputs_that_do_not_belong_together_are_refused(helix, tmp_path):
    hessian, modes, topology = helix
    with pytest.raises(sh.SparseHessError, match="topology has 2 atoms and the Hessian 30"):
        sh.write_modes(tmp_path, hessian, modes, one_residue("AB"))
    with pytest.raises(sh.SparseHessError, match="another structure"):
        sh.write_modes(tmp_path, replace(hessian, positions=hessian.positions + 1), modes)
    with pytest.raises(sh.SparseHessError, match="no mode 85"):
        sh.write_animation(tmp_path / "a.pdb", hessian, modes, topology, mode=85)
    assert not list(tmp_path.iterdir())


def test_ase_finds_the_same_frequencies(helix):
    pytest.importorskip("ase")
    hessian, modes, _ = helix
    np.testing.assert_allclose(sh.to_ase(hessian).get_frequencies()[6:].real, modes.wavenumbers, rtol=1e-6)

    matrix = sparse.block_diag([np.zeros((3, 3)), hessian.matrix])
    masses = [0, 0, 0, 0, *hessian.masses[3:]]
    held = sh.Hessian(matrix, [[1, 1, 1], *hessian.positions], masses, virtual_sites=[0])
    theirs = sh.to_ase(held)
    assert len(theirs.get_atoms()) == 30
    np.testing.assert_allclose(theirs.get_frequencies().real, sh.normal_modes(held).wavenumbers, rtol=1e-6)
    with pytest.raises(sh.SparseHessError, match="constraints"):
        sh.to_ase(replace(hessian, constraints=[(0, 1)]))


def test_the_overlap_table_compares_with_the_first_frame_and_the_one_before(helix, tmp_path):
    modes = helix[1]
    half = replace(modes, vectors=np.roll(modes.vectors, 5, axis=0))
    frames = [
        Frame(0, 1.0, modes=modes),
        Frame(2, error="bad"),
        Frame(4, 1.0, modes=half),
        Frame(6, modes=half),
    ]
    write_trajectory_report(tmp_path, iter(frames))
    table = np.genfromtxt(tmp_path / "overlap.csv", delimiter=",", skip_header=1)
    np.testing.assert_allclose(table, [[0, 1, np.nan], [4, 0.5**0.5, 0.5**0.5], [6, 0.5**0.5, 1]])
