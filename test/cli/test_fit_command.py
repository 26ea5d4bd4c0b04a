import json
from pathlib import Path

import numpy as np
import pytest
from match_messages import assert_separated, simulated, through

from robust_perception.cli.main import main
from robust_perception.cli.printing import gap_in_words
from robust_perception.estimate import Estimate
from robust_perception.io.matches.columns import Matches
from robust_perception.problems.catalogue import CALIBRATED, MODELS, NEEDING_INTRINSICS
from robust_perception.report.match_plot import match_figure
from robust_perception.simulation.matches import PINHOLE, WIDE_LENS

RIGID, VIEWS = simulated('rigid'), simulated('essential')
LENS = f'k: {WIDE_LENS.matrix.ravel().tolist()}\nd: {list(WIDE_LENS.distortion)}\n'


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt('rigid.txt', RIGID.rows)
    np.savetxt('source.xyz', RIGID.rows[:, :3])
    np.save('target.npy', RIGID.rows[:, 3:])
    np.save('short.npy', RIGID.rows[:7, 3:])


@pytest.mark.parametrize('model', MODELS)
def test_every_model_is_printed_as_its_json_has_it(capsys, model):
    rows, _, true = simulated(model)
    names = ','.join(['label', *reversed(Matches(model, rows).columns())])
    np.savetxt(
        'matches.csv', np.column_stack([true, rows[:, ::-1]]), delimiter=',', header=names, comments=''
    )
    command = [
        'fit',
        model,
        'matches.csv',
        *(['--intrinsics', '500,510,320,240'] if model in NEEDING_INTRINSICS else []),
        *(['--principal-point', '320', '240'] if model == 'panorama' else []),
    ]
    assert main([*command, '--json']) == 0
    result = json.loads(capsys.readouterr().out)
    assert_separated(np.array(result['inliers']), true)
    assert main(command) == 0
    lines, expected = capsys.readouterr().out.splitlines(), np.atleast_2d(result['model'])
    np.testing.assert_allclose(np.loadtxt(lines[2 : 2 + len(expected)], ndmin=2), expected, atol=1e-9)
    assert ('no metric scale' in lines[1]) == (model in (*CALIBRATED, 'shape'))


@pytest.mark.parametrize('model', MODELS)
def test_the_plot_has_the_inliers_under_the_bound_and_survives_a_refusal(model):
    rows, _, true = simulated(model)
    rows[0] = np.nan if model != 'mesh' else [np.nan] * 9 + [0]
    matches = Matches(model, rows, np.linspace(0.5, 1, len(rows)), cameras=(PINHOLE, PINHOLE))
    estimate = matches.fit()
    axes = match_figure(matches, estimate).axes[2]
    above, below = (each.get_offsets()[:, 1] for each in axes.collections)
    assert below.max() <= axes.lines[0].get_ydata()[0] == estimate.noise_bound < above.min()
    assert (len(below), len(above) + len(below)) == (estimate.inliers.sum(), len(rows) - 1)
    for hopeless in (rows[~true][:20], rows[:1]):
        refused = Matches(model, hopeless, cameras=matches.cameras)
        estimate = refused.fit()
        assert not estimate.ok
        assert estimate.status in match_figure(refused, estimate).texts[0].get_text()


def test_the_plot_shows_how_far_a_tight_bound_lies_below_the_noise():
    matches = Matches('rigid', RIGID.rows)
    axes = match_figure(matches, matches.fit(noise_bound=1e-5)).axes[2]
    assert axes.lines[0].get_ydata()[0] == 1e-5
    assert (
        sum(np.count_nonzero(each.get_offsets()[:, 1] < 0.1) for each in axes.collections) == RIGID.true.sum()
    )


def test_two_files_of_points_and_the_flags_reach_the_solver(capsys):
    flags = '--json --method gnc_tls --noise-bound 0.05 --estimate-scale'
    assert main(['fit', 'rigid', 'source.xyz', 'target.npy', *flags.split()]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result['noise_bound'], round(result['details']['scale'], 2)) == (0.05, 1)
    np.testing.assert_allclose(result['model'], RIGID.model, atol=0.02)


def test_each_image_may_have_a_camera_of_its_own(capsys):
    np.save('views.npy', through(VIEWS.rows * (2, 2, 1, 1), PINHOLE, WIDE_LENS))
    Path('lens.yaml').write_text(LENS)
    command = 'fit essential views.npy --json --intrinsics 1000 1020 640 480 --intrinsics2 lens.yaml'
    assert main(command.split()) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)['model'], VIEWS.model, atol=0.03)


def test_a_search_starts_from_an_earlier_answer_and_says_what_it_proved(capsys, monkeypatch):
    np.savetxt('line.txt', simulated('linear', count=16).rows)
    command = ['fit', 'linear', 'line.txt', '--noise-bound', '0.04']
    assert main([*command, '--json']) == 0
    Path('start.json').write_text(printed := capsys.readouterr().out)
    assert 'proof' not in json.loads(printed)

    calls, fit = [], Matches.fit
    monkeypatch.setattr(Matches, 'fit', lambda self, **given: calls.append(given) or fit(self, **given))
    assert main([*command, '--method', 'tree_search', '--initial', 'start.json', '--no-progress']) == 0
    assert 'certified: another model can have no more inliers' in capsys.readouterr().out.splitlines()
    assert main([*command, '--method', 'gtm', '--json']) == 0
    result = json.loads(capsys.readouterr().out)
    assert result['proof'].endswith(f"at most {result['gap']:.3g} outliers' worth of truncated loss")
    assert calls[0]['initial'].tolist() == json.loads(printed)['model']
    assert [each['progress'] for each in calls] == [False, True]


@pytest.mark.parametrize(
    ('method', 'gap', 'words'),
    [
        ('levelled_bnb', 3, 'at most 3 more inliers'),
        ('gtm', 2.5, 'at most 2.5 outliers'),
        ('adapt_mc', 0.1, 'of 0.1'),
    ],
)
def test_an_open_gap_is_put_in_the_methods_own_terms(method, gap, words):
    said = gap_in_words(Estimate(status='ok', reason='', inliers=np.ones(3, bool), gap=gap), method)
    assert said.startswith('not certified: ')
    assert words in said


def test_a_refusal_exits_with_1_and_is_drawn(capsys):
    np.save('false.npy', RIGID.rows[~RIGID.true])
    assert main(['fit', 'rigid', 'false.npy', '--plot', 'false.png']) == 1
    assert capsys.readouterr().out.startswith('no_consensus: ')
    assert Path('false.png').read_bytes().startswith(b'\x89PNG')


@pytest.mark.parametrize(
    ('arguments', 'cause'),
    [
        ('rigd rigid.txt', "did you mean 'rigid'"),
        ('rigid absent.csv', 'absent.csv: No such file'),
        ('rigid source.xyz', '3 columns, and 6 are needed'),
        ('rigid source.xyz short.npy', '120 source and 7 target'),
        ('rigid rigid.txt --method levelled_bnb', "only to the model 'levelled'"),
        ('rigid rigid.txt --intrinsics 1 1 0 0', 'no use for --intrinsics'),
        ('rigid rigid.txt --plot rigid.txt', 'no picture format'),
        ('planar_motion rigid.txt', '--intrinsics is missing'),
        ('panorama rigid.txt', '--principal-point is missing'),
        ('rigid rigid.txt --principal-point 1 2', 'no use for --principal-point'),
        ('linear rigid.txt --initial absent.json', 'absent.json: No such file'),
        ('linear rigid.txt --initial source.xyz', 'only ibco and tree_search'),
        ('linear rigid.txt --method ibco --initial source.xyz', 'shape of the model, (5,)'),
        ('essential rigid.txt', '--intrinsics is missing'),
        ('essential rigid.txt --intrinsics 500 320 240', 'not 3 numbers'),
        ('essential rigid.txt --intrinsics absent.yaml', 'absent.yaml: No such file'),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(capsys, arguments, cause):
    assert main(['fit', *arguments.split()]) == 2
    output = capsys.readouterr()
    assert cause in output.err
    assert not output.out
