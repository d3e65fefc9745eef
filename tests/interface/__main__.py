import json

from tests.interface import RECORD, breaks, describe

record = json.loads(RECORD.read_text("utf-8")) if RECORD.exists() else {}
for name, words in describe().items():
    if not record.get(name) or not breaks(record[name], words or []):
        record[name] = words
lines = (f" {json.dumps(name)}: {json.dumps(record[name])}" for name in sorted(record))
RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
