import numpy as np
import openmm
import pytest
from openmm import app
from trajectory.tiny import dense_hessian, read_table, relative_error

import openmm_sparsehess as sh


def simulate(system, trajectory):
    platform = openmm.Platform.getPlatform("Reference")
    simulation = app.Simulation(trajectory.topology, system, openmm.VerletIntegrator(0.0005), platform)
    simulation.context.setPositions(trajectory[0].positions)
    simulation.context.setVelocitiesToTemperature(300, 1)
    return simulation


def test_reports_match_the_frames_of_a_dcd_file_and_leave_the_dynamics_alone(model, glycine, tmp_path):
    watched, alone = (simulate(model.create_system(glycine.topology), glycine) for _ in range(2))
    seen = []
    reporter = sh.HessianReporter(
        tmp_path / "out", 2, n_modes=3, callback=lambda *report: seen.append(report)
    )
    watched.reporters += [reporter, app.DCDReporter(str(tmp_path / "md.dcd"), 2)]
    watched.step(7)
    alone.step(7)
    reporter.close()

    final = [
        each.context.getState(positions=True).getPositions(asNumpy=True)._value for each in (watched, alone)
    ]
    np.testing.assert_allclose(*final, atol=1e-12)
    times = [float(row["time"]) for row in read_table(tmp_path / "out/frames.csv")]
    assert times == pytest.approx([0.001, 0.002, 0.003])
    assert [(index, len(modes)) for index, _, modes in seen] == [(0, 3), (1, 3), (2, 3)]
    positions = sh.Trajectory(tmp_path / "md.dcd", glycine.path)[2].positions
    found = sh.Hessian.load(tmp_path / "out/frames/000002.npz").matrix.toarray()
    assert relative_error(found, dense_hessian(model, glycine.topology, positions)) < 1e-4
    assert (tmp_path / "out/report.html").is_file()


def test_a_report_follows_the_contexts_parameters_and_appends_only_on_request(glycine, tmp_path):
    system, wells = openmm.System(), openmm.CustomExternalForce("k*(x^2+y^2+z^2)/2")
    wells.addGlobalParameter("k", 100.0)
    for _ in range(10):
        wells.addParticle(system.addParticle(12.0))
    system.addForce(wells)
    simulation = simulate(system, glycine)
    simulation.reporters = [sh.HessianReporter(tmp_path, 1)]
    simulation.step(1)
    simulation.reporters[0].close()

    simulation.context.setParameter("k", 250.0)
    simulation.reporters = [sh.HessianReporter(tmp_path, 1)]
    with pytest.raises(sh.SparseHessError, match="append=True"):
        simulation.step(1)
    simulation.reporters = [sh.HessianReporter(tmp_path, 1, append=True)]
    simulation.step(1)
    for index, k in ((0, 100.0), (2, 250.0)):
        found = sh.Hessian.load(tmp_path / f"frames/00000{index}.npz").matrix.toarray()
        np.testing.assert_allclose(found, k * np.eye(30), atol=1e-4)
