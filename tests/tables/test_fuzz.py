from validation.fuzz import fuzz


def test_any_bytes_give_a_table_or_a_data_error(tmp_path):
    tables, _ = fuzz(600, 0, tmp_path / "case.txt")
    assert 100 < tables < 500, "the cases should reach both outcomes often"
