"""A second workload: wide documents of about 5 KB, as a form in a field app makes them."""

import random
from datetime import date, timedelta

from bench.replay import Replayed

_GROUPS = ["household", "screening", "symptoms", "treatment", "follow_up", "summary"]
_TOPICS = ["fever", "cough", "weight", "referral", "medicine", "water", "nutrition"]
_WORDS = ["the", "child", "was", "seen", "at", "home", "and", "is", "better", "née", "clinic"]


class Forms(Replayed):
    def documents(self):
        rng = random.Random(11)
        for number in range(self.count):
            yield {
                "_id": f"{rng.getrandbits(128):032x}",
                "_rev": f"1-{rng.getrandbits(128):032x}",
                "type": "report",
                "number": number,
                "reported_date": 1_767_225_600_000 + rng.randrange(1 << 34),
                "fields": {group: _answers(rng) for group in _GROUPS},
                "members": [
                    {"name": f"Member {rng.randrange(9999)}", "age": rng.randrange(90)}
                    for _ in range(rng.randint(1, 5))
                ],
            }

    def check(self, database):
        """A value of each row. `verify --deep` compares the others."""
        documents = list(self.documents())
        assert database.rows("SELECT doc_id, number FROM reports") == sorted(
            (document["_id"], document["number"]) for document in documents
        )
        ages = sum(member["age"] for document in documents for member in document["members"])
        assert database.value("SELECT sum(age) FROM report_members") == ages


def _answers(rng):
    answers = {}
    for topic in _TOPICS:
        answers |= {
            f"has_{topic}": rng.choice(["yes", "no", ""]),
            f"{topic}_days": rng.randrange(30),
            f"{topic}_date": str(date(2026, 1, 1) + timedelta(days=rng.randrange(365))),
            f"{topic}_note": " ".join(rng.choices(_WORDS, k=rng.randrange(12))),
        }
    return answers
