import pytest

from robust_perception.io.matches.cameras import read_camera
from robust_perception.io.matches.model_files import read_model

K = [[721.5, 0, 609.55], [0, 721.5, 172.85], [0, 0, 1]]
COMMAS = '721.5,0,609.55\n0,721.5,172.85\n0,0,1\n'
FORMS = {
    'decimal commas': 'sep=;\n' + COMMAS.replace(',', ';').replace('.', ','),
    'title': 'Left camera,,\n,,\n' + COMMAS,
    'comment with a colon': '#note: left\n' + COMMAS,
    'commented JSON': f'// left\n{{"K": {K}, "model": {K}}}',
    'pasted from a chat': f'```\n{COMMAS}```\n',
}


@pytest.mark.parametrize('form', FORMS)
def test_a_camera_and_a_starting_model_are_read_as_people_save_them(tmp_path, form):
    (tmp_path / 'k').write_text(FORMS[form], 'utf-16')
    assert read_camera(tmp_path / 'k').matrix.tolist() == read_model(tmp_path / 'k').tolist() == K
