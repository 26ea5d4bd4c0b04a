import pytest

from robust_perception.errors import InputError
from robust_perception.io import tables, text
from robust_perception.io.tables import parse_table

XYZ = ('x', 'y', 'z')
EXPECTED = [[1.5, -2.25, 3.0], [4.0, 5.5, 600.0]]
BLANKS = '1.5 -2.25 3\n4 5.5 6e2\n'
COMMAS = BLANKS.replace(' ', ',')
TABS = BLANKS.replace(' ', '\t')

SAVED_FORMS = {
    'blanks': BLANKS,
    'aligned': '   1.5  -2.25    3 \n   4     5.5   600',
    'tabs': TABS,
    'commas and blanks': BLANKS.replace(' ', ', '),
    'old Mac line ends': BLANKS.replace('\n', '\r'),
    'semicolons and decimal commas': 'sep=;\nX;Y;Z\n1,5;-2,25;3\n4;5,5;600\n',
    'blanks and decimal commas': BLANKS.replace('.', ','),
    'tabs and decimal commas': TABS.replace('.', ','),
    'quoted decimal commas': '"x","y","z"\n"1,5","-2,25",3\n4,"5,5",600\n',
    'header in another order': 'Z,id,x,Y\n3,7,1.5,-2.25\n600,8,4,5.5\n',
    'header with units': 'Y [m] X [m] Z (m)\n-2.25 1.5 3\n5.5 4 600\n',
    'row of units': 'x,y,z\nm,m,m\n' + COMMAS,
    'header in a comment': '# y, x, z\n-2.25 1.5 3\n5.5 4 600\n',
    'CloudCompare': '//X,Y,Z\n2\n' + COMMAS,
    'pandas index': ',x,y,z\n0,1.5,-2.25,3\n1,4,5.5,600\n',
    'other names': 'east,north,up\n' + COMMAS,
    'prefixed names': 'pos_x,pos_y,pos_z,i\n' + COMMAS.replace('\n', ',9\n'),
    'title': 'Scan 3 of hall 12, 2024-01-02\n\n' + BLANKS,
    'title that names the columns': '# Points as x y z in metres\n' + BLANKS,
    'title above a header': 'Survey,,\nExported 2024-01-02 10:30,,\nx,y,z\n' + COMMAS,
    'comments and empty rows': '# 1 2 3\n1.5,-2.25,3\n\n,,\n% note\n4,5.5,600\n \n',
    'extra columns': BLANKS.replace('\n', ' 255 0 0\n'),
    'text columns': 'note,x,y,z\n"a, 1 2 3 b; c",1.5,-2.25,3\n,4,5.5,600\n',
    'text with blanks between tabs': 'note\tx\ty\tz\n1 2 3 go\t1.5\t-2.25\t3\n\t4\t5.5\t600\n',
    'trailing separators': 'x;y;z;\n1.5;-2.25;3;\n4;5.5;600;\n',
    'typeset minus': BLANKS.replace('-', '\u2212'),
    'pasted from a chat': f'```csv\nx,y,z\n{COMMAS}```\n',
    'count line': '2\n' + BLANKS,
}

REFUSED_FORMS = [
    ('x,y,z\n', 'no rows of numbers'),
    ('1 2\n3 4\n', '2 columns, and 3 are needed'),
    ('1 2 3\n\n4 5\n', 'line 3.*2 cells'),
    ('1 2 3 4\n5 6 7\n', 'line 2.*3 cells'),
    ('1 two 3\n4 5 6\n', "line 1, column y: 'two'"),
    ('x,y,z\n1,,3\n', 'line 2, column y: the cell is empty'),
    ('x,y,z\n#DIV/0!,2,3\n4,5,6\n', 'line 2, column x'),
    ('1 2 3\n#N/A 5 6\n', 'line 2, column x'),
    ('1 2 3\n1_0 5 6\n', 'line 2, column x'),
    ('x,y,intensity\n1,2,3\n', 'does not name'),
    ('id,east,north,up\n7,1,2,3\n', 'does not name'),
    ('0,1,2\n' + COMMAS, 'column numbers'),
    ('x,y,z,x\n1,2,3,4\n', 'more than one column x'),
    ('x,y,z\n1,5,2,5,3,5\n', '6 cells, and the header'),
    ('1,5,2,5,3,5\n', 'commas are ambiguous'),
    ('1,234\t2,345\t3\n', "line 1: the comma in '1,234' is ambiguous"),
    ('1.234;2,5;3\n', 'one decimal mark'),
    ('1.234,5;2,5;3\n', 'thousands separator'),
    ('1 .5 .5 .5\n2 .5 .5 .5\n3 .5 .5 .5\n', 'point number'),
    ('P1,1,2,3\nP2,4,5,6\n', 'without a header'),
    ('3\n' + BLANKS, 'truncated'),
    ('name,x,y,z\na,1,2,3\nb,1,2,3\nTotal,2,4,6\n', 'summary'),
    ('prose\n' * 2000, 'first 1000 lines'),
    ('1 ' * 100_000, 'one row a line'),
]


@pytest.mark.parametrize('form', SAVED_FORMS)
def test_a_saved_form_gives_the_clean_values(form):
    assert parse_table(SAVED_FORMS[form].encode(), XYZ).tolist() == EXPECTED


@pytest.mark.parametrize('encoding', ['utf-8-sig', 'utf-16', 'utf-16-le', 'utf-16-be', 'utf-32', 'cp1252'])
def test_any_encoding_gives_the_clean_values(encoding):
    content = 'x,y,z,Höhe\r\n1.5,-2.25,3,é\r\n4,5.5,600,…\r\n'
    assert parse_table(content.encode(encoding), XYZ).tolist() == EXPECTED


@pytest.mark.parametrize(('content', 'cause'), REFUSED_FORMS, ids=[cause for _, cause in REFUSED_FORMS])
def test_a_damaged_or_ambiguous_table_is_refused_with_its_cause(content, cause):
    with pytest.raises(InputError, match=cause):
        parse_table(content.encode(), XYZ)


def test_any_columns_can_be_asked_for():
    data = b'x2,y2,score,x1,y1\n3,4,0.9,1,2\n'
    assert parse_table(data, ['x1', 'y1', 'x2', 'y2']).tolist() == [[1, 2, 3, 4]]
    with pytest.raises(InputError, match='x1, y1, z1'):
        parse_table(data, ['x1', 'y1', 'z1'])


@pytest.mark.parametrize('end', ['\n', '\r\n', '\r'])
def test_blocks_change_neither_the_values_nor_the_line_that_is_blamed(monkeypatch, end):
    monkeypatch.setattr(text, '_BLOCK_BYTES', 20)
    monkeypatch.setattr(tables, 'BLOCK_ROWS', 7)
    rows = ['x;y;z', *(f'{n},5;2;3' for n in range(70))]
    assert parse_table(end.join(rows).encode(), XYZ).tolist() == [[n + 0.5, 2, 3] for n in range(70)]
    with pytest.raises(InputError, match='line 71 has a decimal comma and line 72 a decimal point'):
        parse_table(end.join([*rows, '1.234;2;3']).encode(), XYZ)
