"""An analyst and some hospitals, who take turns at an exchange folder."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import tomli_w

import fedsim
from fedsim.study.loading import merge

from tests.support.cohorts import STORED, STUDY, cohort, command_in_process

WAITING = 4


def succeed(*arguments):
    done = command_in_process(*arguments)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def give_secret(data, site):
    """Put a policy with a secret beside a data file, for a real site and its rehearsal to share."""
    Path(f"{data}.policy.toml").write_text(f'secret = "{site:-<32}"\n', "utf-8")


class Consortium:
    """A consortium's sites have their folders, and its study is proposed.

    `rows` may be a table for each site. With `secrets`, each table has a policy with a secret,
    which the rehearsal reads too, so that both give the same numbers.
    """

    def __init__(self, folder, rows=None, study=STUDY, secrets=True, **sections):
        rows = cohort(1500) if rows is None else rows
        tables = rows if isinstance(rows, dict) else dict(list(rows.groupby("site", sort=False)))
        self.folder = folder
        self.data = {site: folder / f"site{i}.csv" for i, site in enumerate(tables)}
        for site, table in tables.items():
            table.to_csv(self.data[site], index=False)
            if secrets:
                give_secret(self.data[site], site)
        files = {"data": {"files": {site: path.name for site, path in self.data.items()}}}
        self.study = folder / "study.toml"
        self.study.write_text(tomli_w.dumps(merge(merge(study, files), sections)), "utf-8")
        self.proposal = folder / "proposal" / "proposal.toml"
        self.exchange = folder / "exchange"
        self.out = folder / "out"
        for site, file in self.data.items():
            succeed("site", "init", folder / site, "--name", site, "--data", file)
        self.propose()

    def propose(self):
        shutil.rmtree(self.proposal.parent, ignore_errors=True)
        cards = [f"--card={self.folder / site / 'card.toml'}" for site in self.data]
        succeed("propose", self.study, *cards, "--out", self.proposal.parent)

    def allowing_all(self):
        """Let every site answer the paper's presets, and studies without masks."""
        for site in self.data:
            settings = self.folder / site / "site.toml"
            text = settings.read_text().replace("secure = true", "")
            settings.write_text(text.replace("presets = false", "presets = true"))
        return self

    def restore(self, site):
        """Give a site the folder that release 32c13c4 wrote, and propose the study again."""
        shutil.rmtree(self.folder / site)
        shutil.copytree(STORED / "32c13c4" / site, self.folder / site)
        self.propose()
        return self.folder / site

    def approved(self, *options):
        """Approve at every site, but skip the dry runs, which would take most of a test's time."""
        with patch("fedsim.node.briefing.what_leaves", return_value=[]):
            for site in self.data:
                succeed("site", "approve", self.folder / site, self.proposal, "--yes", *options)
        return self

    def analysts_command(self):
        return "analyze", self.proposal, "--exchange", self.exchange, "--out", self.out

    def sites_command(self, site):
        return "site", "answer", self.folder / site, "--exchange", self.exchange

    def analyze(self, *options):
        return command_in_process(*self.analysts_command(), *options)

    def answer(self, site, *options):
        return command_in_process(*self.sites_command(site), *options)

    def advance(self, exchanges):
        """Until that many are answered, and the next is asked."""
        for _ in range(exchanges):
            assert self.analyze().returncode == WAITING
            for site in self.data:
                succeed(*self.sites_command(site))
        assert self.analyze().returncode == WAITING
        return self

    def finish(self, *options, silent=()):
        for _ in range(1000):
            turn = self.analyze(*options)
            assert turn.returncode in (0, WAITING), turn.stderr
            for site in (site for site in self.data if site not in silent):
                succeed(*self.sites_command(site))
            if not turn.returncode:
                return fedsim.Result.load(self.out)
        raise AssertionError(turn.stdout)

    def rehearsed(self):
        return fedsim.analyze(self.study)

    def file(self, number, direction, site):
        (found,) = self.exchange.glob(f"*-{number:05d}-{direction}-{site}.fedsim")
        return found


def answer_by(program):
    """A whole study, in which site p is run by the `fedsim` of another environment."""
    with tempfile.TemporaryDirectory() as folder:
        consortium = Consortium(Path(folder)).approved()
        approving = "site", "approve", Path(folder, "p"), consortium.proposal, "--yes"
        subprocess.run([program, *approving], check=True, stdout=subprocess.DEVNULL)
        while consortium.analyze().returncode == WAITING:
            subprocess.run([program, *consortium.sites_command("p")], check=True)
            for site in "tq":
                succeed(*consortium.sites_command(site))
        assert fedsim.Result.load(consortium.out).tidy().equals(consortium.rehearsed().tidy())


if __name__ == "__main__":
    answer_by(sys.argv[1])
