"""Random flows of several stages and destinations, broken again and again, and what must hold."""

import csv
import gzip
import json
import random
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from support import faulty
from support.helpers import write

ORIGINS = ["csv", "jsonl", "parquet", "repeating", "fresh", "samples", "made up"]
ROWS, NEVER = 1500, 10**9
NOISE = "uniform(2^44)"  # so wide that no two draws are alike
RAW_AGE, RAW_NAME = 987654321, "SECRET"


def has_bad_age(number):
    return number % 97 == 5


def has_bad_score(number):
    return number % 89 == 7


def write_table(path, first=0):
    """Its scores widen from integers to floats halfway, unless it is Parquet."""
    rows = [
        {
            "id": n,
            "name": RAW_NAME,
            "age": "old" if has_bad_age(n) else RAW_AGE,
            "score": "high" if has_bad_score(n) else n % 7 + (0.5 if n % ROWS > ROWS / 2 else 0),
        }
        for n in range(first, first + ROWS)
    ]
    if path.endswith("parquet"):  # which has no text among its numbers
        numbers = [{k: -1 if v in ("old", "high") else v for k, v in r.items()} for r in rows]
        pq.write_table(pa.Table.from_pylist(numbers), path, row_group_size=400)
    elif path.endswith("jsonl"):
        write(path, "".join(json.dumps(row) + "\n" for row in rows))
    else:
        write(
            path, "".join(",".join(map(str, r)) + "\n" for r in [rows[0], *map(dict.values, rows)])
        )


def rows_in_bytes(data):
    """Read Arrow or Parquet, or the whole lines of CSV, JSON Lines or plain samples."""
    if data.startswith(b"\xff" * 4):
        return pa.ipc.open_stream(data).read_all().to_pylist()
    if data.startswith(b"PAR1"):
        return pq.ParquetFile(pa.BufferReader(data)).read().to_pylist()
    lines = data.decode().split("\n")[:-1]
    if not lines or lines[0].startswith("{"):
        return list(map(json.loads, lines))
    if lines[0].lstrip("-").isdigit() and "," not in lines[0]:
        return [{"id": int(line)} for line in lines]
    return [
        row | {k: int(row[k]) for k in ("age", "extra") if k in row}
        for row in csv.DictReader(lines)
    ]


def rows_in(*paths):
    rows = []
    for path in map(Path, paths):
        if path.suffix == ".parquet":
            table = pq.ParquetFile(path).read()
            rows += (table.rename_columns(["id"]) if table.num_columns == 1 else table).to_pylist()
        else:
            data = path.read_bytes()
            rows += rows_in_bytes(gzip.decompress(data) if path.suffix == ".gz" else data)
    return rows


def drawn(rows):
    """Give each row's identity and noise, in a form that is the same for every format."""
    return [(int(row["id"]), row.get("age"), row.get("extra")) for row in rows]


class BrokenFlow:
    """The output `id` reads the origin, `later` reads that, and `other` is a sibling of one."""

    def __init__(self, seed, redis):
        self.random = generator = random.Random(seed)
        self.origin, self.is_seeded = ORIGINS[seed % len(ORIGINS)], seed % 2 == 1
        self.has_table, self.redis = self.origin not in ("samples", "made up"), redis
        self.table = "t." + (
            self.origin if self.origin in ORIGINS[:3] else generator.choice(ORIGINS[:2])
        )
        self.outputs = {"id": self._first_stage(), "later": {"table": "id", "set.extra": NOISE}}
        if self.has_table:
            self.outputs["later"] |= {
                "set.score": "score * 2",
                "set.level": "poisson(score)",
                "where": "age > 2^43",
            }
            for name, keys in self.outputs.items():
                keys |= {"on_error": "skip", "rejects": f"out/rejects_{name}.jsonl"}
        if generator.random() < 0.3:
            self.outputs["later"]["count"] = generator.randrange(100, 500)
        if generator.random() < 0.5:
            self.outputs["other"] = {"table": "id", "keep": "1/2", "set.extra": NOISE}
            if self.has_table and generator.random() < 0.5:
                self.outputs["other"] |= {"table": "t", "drop": ["name", "age"]}
        self.files = {name: self._files(name, keys) for name, keys in self.outputs.items()}
        self.piped, self.streamed = (generator.choice([*self.outputs, None]) for _ in range(2))
        if self.origin == "parquet":  # whose pipe has no lines
            self.piped = None
        self.paced = generator.choice(list(self.outputs))
        self.sent, self.story = [], []

    def _first_stage(self):
        if not self.has_table:
            return {"machine" if self.origin == "samples" else "set.id": NOISE, "count": ROWS}
        keys = {"table": "t", "set.age": f"poisson(min(age, 5)) + {NOISE}", "drop": ["name"]}
        return keys | ({"keep": "3/4"} if self.random.random() < 0.3 else {})

    def _files(self, name, keys):
        suffixes = (
            ["txt", "parquet"] if "machine" in keys else ["csv", "jsonl", "csv.gz", "parquet"]
        )
        if self.random.random() < 0.4:
            keys["rotate"] = 12_000
        return self.random.sample(suffixes, self.random.randint(1, 2))

    def write_pipeline(self, folder, rate=None):
        lines = ["version = 2", *["entropy.seed = 7"] * self.is_seeded]
        if self.origin in ORIGINS[:3]:
            lines.append(f'tables.t.path = "../{self.table}"')
        elif self.has_table:
            lines.append(
                f"tables.t.command = {json.dumps(['cat', str(Path(self.table).absolute())])}"
            )
            lines.append(f"tables.t.fresh = {json.dumps(self.origin == 'fresh')}")
        for name, keys in self.outputs.items():
            places = [f"out/{name}.{suffix}" for suffix in self.files[name]]
            if folder == "broken" and name == self.piped:
                places.append("-")
            if folder == "broken" and name == self.streamed and self.redis:
                places.append(self.redis.url())
            keys = keys | {"to": places} | ({"rate": rate} if rate and name == self.paced else {})
            lines += [f"[outputs.{name}]", *(f"{k} = {json.dumps(v)}" for k, v in keys.items())]
        Path(folder, "taken").mkdir(parents=True, exist_ok=True)
        self.story.append(text := "\n".join(lines))
        return write(f"{folder}/p.toml", text)

    def break_and_check(self, run, breaks):
        write_table(self.table)
        faults = ["kill"] * 5 + ["disk fills", *faulty.FAULTS]
        path = self.write_pipeline("broken", rate := self.random.choice([None, 3000, 6000]))
        try:
            for number in range(1, breaks + 1):
                self._run(
                    run,
                    path,
                    self.random.choice(faults),
                    self.random.randrange(3, 80 if rate else 45),
                )
                if self.origin == "fresh":
                    write_table(self.table, number * ROWS)
            assert self._run(run, self.write_pipeline("broken"), "kill", NEVER) == 0
            self._check_rows()
            assert not Path("broken/p.toml.checkpoint.spool").exists()
            if self.is_seeded and self.origin != "fresh":
                assert run("kill", NEVER, "run", self.write_pipeline("unbroken")).returncode == 0
                broken, unbroken = self._contents("broken"), self._contents("unbroken")
                assert [n for n in broken | unbroken if broken.get(n) != unbroken.get(n)] == []
        finally:
            print(self.story[0], *(s for s in self.story if not s.startswith("version")), sep="\n")

    def _run(self, run, path, fault, when):
        done = run(fault, when, "run", path, "--resume")
        self.story.append(f"{fault} at {when}: {done.returncode}\n{done.stderr}")
        expected = {"kill": -9, "hang up": 129, "terminate": 143}.get(fault, 1)
        assert done.returncode in (0, expected) and "Traceback" not in done.stderr
        assert "cannot be drawn again" not in done.stderr
        self.sent += rows_in_bytes(done.stdout)
        for kept in [*Path("broken").glob("*.spool/*"), *Path("broken").glob("*.checkpoint")]:
            for raw in (RAW_NAME.encode(), b"%d" % RAW_AGE, RAW_AGE.to_bytes(8, "little")):
                assert raw not in kept.read_bytes()
            assert kept.stat().st_mode & 0o077 == 0
        for part in Path("broken/out").glob("*-0*"):  # a consumer takes the named parts
            is_samples = self.origin == "samples" and part.name.startswith("id-")
            if ".partial" not in part.name and not is_samples:
                assert not Path("broken/taken", part.name).exists()
                shutil.move(part, "broken/taken")
        return done.returncode

    def _contents(self, folder):
        """Read the files of a run. Rejects name their table by way of the run's folder."""
        paths = Path(folder).glob("*/*")
        files = {p.name: p.read_bytes().replace(b"/unbroken/", b"/broken/") for p in paths}
        # The batches decide in which Parquet part a column widens, so only values compare.
        return files | {p.name: rows_in(p) for p in Path(folder).glob("*/later-*.parquet")}

    def _final_rows(self, name):
        """Give an output's rows, which all its destinations must agree on."""
        parts = (Path("broken").glob(f"*/{name}*.{suffix}") for suffix in self.files[name])
        first, *others = (drawn(rows_in(*sorted(each, key=lambda p: p.name))) for each in parts)
        assert all(rows == first for rows in others)
        assert len({row[0] for row in first}) == len(first)
        if name == self.piped:
            sent = drawn(self.sent)
            assert len(set(sent)) == len(sent) and set(sent) <= set(first)
        if name == self.streamed and self.redis:
            entries = [rows_in_bytes(fields[5]) for _, fields in self.redis.entries()]
            assert [row for rows in entries for row in drawn(rows)] == first
        return first

    def _rejected(self, name):
        rejects = rows_in(*Path("broken/out").glob(f"rejects_{name}.jsonl"))
        numbers = [int(reject["row"]["id"]) for reject in rejects]
        assert len(set(numbers)) == len(numbers)
        return numbers

    def _check_rows(self):
        rows = {name: self._final_rows(name) for name in self.outputs}
        noise = [row[1] for row in rows["id"]]
        noise += [row[2] for name in rows.keys() - {"id"} for row in rows[name]]
        noise = [each for each in noise if each is not None]
        assert len(set(noise)) == len(noise), "some bits were used twice"
        given = [row[:2] for row in rows["id"]]
        if self.outputs.get("other", {}).get("table") == "id":
            assert {row[:2] for row in rows["other"]} <= set(given)
        numbers, given = [row[0] for row in given], given[: self.outputs["later"].get("count")]
        if not self.has_table:
            assert len(numbers) == ROWS and [row[:2] for row in rows["later"]] == given
            return
        passed = [(n, age) for n, age in given if age > 2**43 and not has_bad_score(n)]
        assert [row[:2] for row in rows["later"]] == passed
        assert self._rejected("later") == [n for n, _ in given if has_bad_score(n)]
        assert numbers == sorted(numbers) and not any(map(has_bad_age, numbers))
        assert all(map(has_bad_age, self._rejected("id")))
        if self.origin != "fresh" and "keep" not in self.outputs["id"]:
            assert sorted(numbers + self._rejected("id")) == list(range(ROWS))
