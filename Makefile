PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test

demo: .venv/sql
	$(BIN)/python examples/make_recordings.py demo/recordings
	$(BIN)/edf2arrow convert demo/recordings demo/lake --overwrite
	$(BIN)/edf2arrow sql demo/lake "select text, count(*) as count, sum(duration) as seconds \
		from annotations group by text order by text"

test: .venv/test
	$(BIN)/pytest -n 2

# A file for each extra marks that it is installed.
.venv/sql .venv/test: pyproject.toml
	test -d $(BIN) || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e ".[$(@F)]"
	touch $@
