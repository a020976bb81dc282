"""One seeded generator of whole studies, in which every feature meets every other.

A new feature joins by being drawn here, and by getting its exact answer in `answers.py`.
"""

from dataclasses import dataclass, field, replace

import numpy as np

import mpsltpq as lt

STUDIES = {
    "relax": 0.56,
    "correlations": 0.18,
    "green_kubo": 0.07,
    "equation_of_state": 0.08,
    "steady_state": 0.05,
    "entropy_production": 0.03,
    "fluctuation_theorem": 0.03,
}
HARDSHIPS = {"cold": 0.15, "wide": 0.1, "late": 0.15}
DIMENSIONS = {"spin-1/2": 2, "fermion": 2, "spin-1": 3, "boson-2": 3, "spinful-fermion": 4}
CHARGES = {
    "spin-1/2": {"spin": {"Sz": 1}},
    "spin-1": {"spin": {"Sz": 1}},
    "fermion": {"particles": {"n": 1}},
    "boson-2": {"particles": {"n": 1}},
    "spinful-fermion": {"up": {"n_up": 1}, "down": {"n_down": 1}},
}
# On each site: what a charge counts, what changes it, and Hermitian operators that may do either.
LETTERS = {
    "spin-1/2": ("Sz", ("S-", "S+"), ["Sz", "Sx", "Sy"]),
    "spin-1": ("Sz", ("Sx", "Sy"), ["Sz", "Sz*Sz", "Sx"]),
    "fermion": ("n", ("c", "cdag"), ["n"]),
    "boson-2": ("n", ("b", "bdag"), ["n", "n*n"]),
    "spinful-fermion": ("n_up", ("c_down", "cdag_up"), ["n_up", "n_up*n_down"]),
}
# Code that only long chains reach by themselves, with what makes a short one take it.
FORCED = {
    "reference": {
        f"mpsltpq.tensor.compiled.{kernel}._compiled_split": lambda *job: None
        for kernel in ("schmidt", "dmt")
    },
    "local weights": {"mpsltpq.running.resolve.solvers._LONGEST_WITH_ONE_WEIGHT": 0},
    "open loop": {"mpsltpq.running.resolve.solvers._LARGEST_WHOLE_RING": 0},
}


@dataclass
class Case:
    """Plain data. Every coupling is a pattern that repeats along the chain, and of size about 1."""

    number: int
    study: str
    site: str
    sites: int
    cyclic: bool
    is_free: bool  # hopping fermions, which are exact at any length
    terms: dict = field(default_factory=dict)
    charges: dict = field(default_factory=dict)
    fields: np.ndarray = None  # β and −βμ, over (charge, site)
    times: np.ndarray = None
    start: tuple = None  # the kind of state, and its levels or amplitudes
    quench: dict = None
    drive: list = field(default_factory=list)  # terms, with the height and frequency of a cosine
    baths: list = field(default_factory=list)  # sites, and jumps with their rates
    observables: dict = field(default_factory=dict)
    operators: tuple = None  # A and B of a correlation, and the origin
    method: object = None
    options: dict = field(default_factory=dict)
    forced: list = field(default_factory=list)
    rewritten: str = ""  # another way to ask for the same
    layers: list = field(default_factory=list)  # of a circuit: each gate is exp(−i terms) by site
    is_heated: bool = False  # the circuit is the quench of the chain
    cut: int = 0  # where the first charge is counted
    distribution: bool = False  # of what is counted
    correlators: dict = field(default_factory=dict)
    hardships: list = field(default_factory=list)  # of "cold", "wide" and "late"
    stiffness: str = ""  # "pulse", "commuting" or "field"
    pulse: tuple = None  # the centre and width of a Gaussian, in place of each cosine

    @property
    def is_long_range(self):
        return any(isinstance(coupling, dict) for coupling in self.terms.values())

    @property
    def features(self):
        span = max(len(word.split()) for word in self.terms)
        named = ("quench", "drive", "baths", "observables", "charges", "layers", "is_long_range")
        named += ("correlators", "distribution")
        return {
            *(self.study, self.site, f"span {span}", type(self.method).__name__),
            *("ring" if self.cyclic else "open", "long" if self.is_free else "short"),
            *(name for name in named if getattr(self, name)),
            *self.forced,
            *self.hardships,
            *([f"stiff: {self.stiffness}"] if self.stiffness else []),
            *([f"start from a {self.start[0]}"] if self.start else []),
            *([f"rewritten: {self.rewritten}"] if self.rewritten else []),
        }

    @property
    def is_small(self):
        is_search = self.study in ("steady_state", "transport")
        is_short = self.times[-1] <= 1.5 or (bool(self.layers) and "late" not in self.hardships)
        return is_short and DIMENSIONS[self.site] == 2 and not is_search

    def __str__(self):
        features = ", ".join(sorted(self.features - {self.study, type(self.method).__name__}))
        return f"{self.number} {self.study}, {self.sites} sites, {self.method!r}: {features}"


def drawn(seed, number, longest=64):
    """No chain has more than `longest` sites."""
    rng = np.random.default_rng([seed, number])
    study = pick(rng, list(STUDIES), list(STUDIES.values()))
    study = "transport" if study == "green_kubo" and number % 5 == 1 else study
    study = "thermodynamics" if study == "equation_of_state" and number % 5 == 1 else study
    may_be_free = study in ("relax", "correlations", "equation_of_state")
    # Only free fermions have an exact answer on the infinite chain.
    is_free = study in ("transport", "thermodynamics") or (may_be_free and rng.random() < 0.25)
    site = "fermion" if is_free else pick(rng, list(DIMENSIONS), [0.5, 0.22, 0.11, 0.08, 0.09])
    further = np.random.default_rng([seed, number, 2])  # for what is hard, and the plain call
    hardships = [name for name, chance in HARDSHIPS.items() if further.random() < chance]
    if is_free or study in ("steady_state", "fluctuation_theorem", "entropy_production"):
        hardships = [name for name in hardships if name != "wide"]
    if "wide" in hardships:
        site = pick(further, ["spin-1", "boson-2", "spinful-fermion"])
    if study == "steady_state" and DIMENSIONS[site] > 3:  # one such case costs as much as 70 others
        site = "fermion"
    has = {
        name: study == "relax" and rng.random() < chance
        for name, chance in {"start": 0.35, "quench": 0.25, "drive": 0.22, "baths": 0.25}.items()
    }
    is_open = has["drive"] or has["baths"] or study in ("entropy_production", "steady_state")
    most = int(np.log((64 if is_open else 256) + 0.5) / np.log(DIMENSIONS[site]))
    most = min(most, 5) if study == "steady_state" else most
    most -= study in ("green_kubo", "fluctuation_theorem")
    sites = int(rng.integers(max(3, most - 3), most + 1))
    if "wide" in hardships:  # long enough for the bond to be too small
        sites = max(most, 4 - is_open)
    if is_free:
        sites = min(
            longest,
            pick(rng, [16, 17, 20, 26, 32, 48, 64], [0.3, 0.15, 0.2, 0.2, 0.09, 0.04, 0.02]),
        )
    case = Case(number, study, site, sites, bool(rng.random() < 0.45), is_free)

    conserves = is_free or "spin-" not in site or rng.random() < 0.55
    span = (
        2 if is_free or DIMENSIONS[site] > 2 else pick(rng, [1, 2, 3, 4], [0.03, 0.72, 0.2, 0.05])
    )
    span = min(span, (sites + 1) // 2 if case.cyclic else sites)
    case.terms = _terms(rng, case, conserves, span)
    case.charges = CHARGES[site] if conserves and (is_free or rng.random() < 0.8) else {}
    case.fields = _fields(rng, case)
    last = pick(rng, [0.7, 1.5, 3, 6], [0.25, 0.35, 0.3, 0.1])
    is_costly = sites > 32 or DIMENSIONS[site] ** (span - 1) > 2 or study == "fluctuation_theorem"
    is_costly |= is_free and has["drive"]
    last = min(last, 0.7 if is_free and has["drive"] and sites > 20 else 1.5) if is_costly else last
    case.times = np.linspace(0, last, pick(rng, [2, 3, 5]))
    if has["start"]:
        case.start = _start(rng, case)
    if has["quench"]:
        case.quench = _terms(rng, case, conserves, min(span, 2))
    if has["drive"]:
        for _ in range(1 + (number % 3 == 0)):
            shape = {pick(rng, LETTERS[site][2]): _pattern(rng, sites, 1, [0.2, 0.3, 0.5])}
            case.drive.append((shape, rng.uniform(0.2, 1), rng.uniform(0.5, 4)))
    if has["baths"] or study == "steady_state":
        case.baths = _baths(rng, case)
    if study in ("relax", "steady_state") and rng.random() < 0.3:
        case.observables = {"seen": _operator(rng, case, is_hermitian=True)}
    if study == "correlations":
        case.operators = _operators(rng, case)
    _choose_method(rng, case)
    if study in ("relax", "correlations") and rng.random() < 0.3:
        ways = ["lists", "scale", *["turn"] * case.cyclic]
        can_differ = case.charges and not isinstance(case.method, lt.Dense)
        case.rewritten = pick(rng, ways + ["blocks"] * bool(can_differ))
    # These branch off by their numbers, with draws of their own, and leave all other cases alone.
    rng = np.random.default_rng([seed, number, 1])
    if number % 7 == 3 and not is_free and span == 2 and study != "steady_state":
        _make_long_range(rng, case)
    baths = case.baths
    if number % 7 == 5 and not is_free and study in ("relax", "correlations", "green_kubo"):
        _make_circuit(rng, case)
    if number % 5 == 2 and study == "relax" and case.charges and not case.is_heated:
        case.study, case.cut = "counting", int(rng.integers(1, sites))
        case.quench, case.drive, case.baths, case.observables = None, [], [], {}
        case.rewritten = ""
        case.options.pop("paired", None)
    _as_in_an_experiment(np.random.default_rng([seed, number, 3]), case, baths)
    _make_hard(further, case, hardships)
    _leave_method_open(further, case)
    _make_stiff(np.random.default_rng([seed, number, 4]), case)
    return case


def _as_in_an_experiment(rng, case, baths):
    """With correlators, a distribution, and the `baths` that a circuit or counting has dropped."""
    counted, (lowering, raising), on_site = LETTERS[case.site]
    if case.study == "relax" and rng.random() < 0.3 and case.rewritten != "turn":
        pairs = [(counted, pick(rng, on_site)), (raising, lowering)]
        if case.site == "spinful-fermion":
            pairs[1] = "cdag_up", "c_up"
        case.correlators = {"pair": pairs[case.is_free or rng.random() < 0.4]}
    case.distribution = case.study == "counting" and rng.random() < 0.6
    if (case.layers or case.study == "counting") and not case.is_free:
        case.baths = [each for each in baths if not (case.layers and " " in next(iter(each[1])))]
    if case.start and case.start[0] == "product" and "spin-" in case.site and rng.random() < 0.3:
        case.start = "vectors", rng.normal(size=(case.sites, DIMENSIONS[case.site], 2)) @ [1, 1j]


def _make_hard(rng, case, hardships):
    """Far below the couplings, or long after a signal has crossed the chain."""
    case.hardships = ["wide"] * ("wide" in hardships)
    is_thermal = case.study not in ("steady_state", "transport") and not case.start
    if "cold" in hardships and is_thermal and case.fields[0].any():
        case.fields[0] *= rng.uniform(4, 12) / case.fields[0].mean()
        case.hardships.append("cold")
    evolves = case.study in ("relax", "correlations", "green_kubo", "counting")
    if "late" in hardships and evolves and case.sites <= 20 and not case.drive:
        crossings = pick(rng, [1, 2, 4] if case.sites <= 8 else [1, 1.5])
        last = min(crossings, 2 if case.is_long_range else 4) * case.sites
        case.times = np.linspace(0, last, 5).round()
        case.hardships.append("late")


def _make_stiff(rng, case):
    """With a short pulse, strong couplings that commute, or a strong conserved field."""
    evolves = case.study in ("relax", "correlations", "green_kubo", "counting") and not case.layers
    if not evolves or case.hardships or rng.random() > 0.2:
        return
    counted, _, on_site = LETTERS[case.site]
    if case.drive:
        case.pulse = rng.uniform(0.2, 0.8) * case.times[-1], rng.uniform(0.01, 0.04)
        case.drive = [(terms, 10 * height, frequency) for terms, height, frequency in case.drive]
        case.stiffness = "pulse"
    elif case.quench:
        return
    elif (
        case.is_long_range and case.site == "spin-1/2" and case.study == "relax" and not case.baths
    ):
        law = {"strength": rng.uniform(15, 40), "power": pick(rng, [3, 6])}
        case.terms, case.charges = {"Sz Sz": law, on_site[1]: np.full(1, 0.6)}, {}
        case.fields, case.stiffness = case.fields[:1] / 10, "commuting"
    elif case.charges:
        case.terms[counted] = case.terms.get(counted, np.zeros(1)) + rng.uniform(10, 40)
        case.fields[0], case.stiffness = case.fields[0] / 20, "field"


def _leave_method_open(rng, case):
    """A plain call, or `Exact`."""
    draw = rng.random()
    if case.study != "transport" and (draw < 0.2 or (draw < 0.26 and not case.is_free)):
        case.method, case.options, case.forced = None if draw < 0.2 else lt.Exact(), {}, []
        case.rewritten = case.rewritten.replace("blocks", "")


def _make_long_range(rng, case):
    """Every word of two letters acts on all pairs, by one power law or one random matrix."""
    case.cyclic, case.rewritten = False, case.rewritten.replace("turn", "").replace("blocks", "")
    power, matrix = pick(rng, [1.1, 1.5, 3, 6, 0]), rng.normal(size=(case.sites,) * 2) / 3
    for word, pattern in case.terms.items():
        if len(word.split()) == 2:
            law = {"strength": pattern[0].item(), "power": power}
            case.terms[word] = law if power else {"pairs": pattern[0] * np.triu(matrix, 1)}
    if not isinstance(case.method, lt.Dense):
        settings = {"symmetric": None, "order": 4}
        if isinstance(case.method, lt.MPS):
            settings["precision"] = "double"
        else:
            settings["max_bond"] = case.method.max_bond + 24
        case.method = replace(case.method, **settings)


def _make_circuit(rng, case):
    """Its gates are made of the chain's terms on one site and on two."""
    is_plain = case.study == "relax" and not case.start
    case.is_heated = is_plain and rng.random() < 0.35
    case.quench, case.drive, case.baths, case.rewritten = None, [], [], ""
    case.times = np.arange(pick(rng, [2, 3, 5]))
    strength, sites = rng.uniform(0.5, 3), case.sites

    def gates(span, starts):
        own = {w: np.resize(c, sites) for w, c in case.terms.items() if len(w.split()) == span}
        return {n: {w: strength * c[n] for w, c in own.items()} for n in starts if own}

    closing = sites - (not case.cyclic or sites % 2)
    layers = [gates(2, range(0, sites - 1, 2)), gates(2, range(1, closing, 2))]
    layers.insert(rng.integers(3), gates(1, range(sites)))
    case.layers = layers + [gates(2, [sites - 1])] * bool(case.cyclic and sites % 2)
    if not case.is_heated:
        case.fields[1:] += (case.fields[0] - case.fields[0].mean()) * (case.study == "relax")
        case.fields[0] = 0
        if not case.charges and case.study == "relax":
            case.observables = {"seen": {LETTERS[case.site][0]: np.ones(1)}}


def pick(rng, choices, chances=None):
    return choices[rng.choice(len(choices), p=chances)]


def _pattern(rng, sites, mean, chances=(0.6, 0.2, 0.2)):
    """The same on every site, or with a period of 2, or disordered."""
    length = pick(rng, [1, sites if sites % 2 else 2, sites], chances)
    return mean * (1 + (length > 1) * rng.uniform(-0.6, 0.6, length))


def _terms(rng, case, conserves, span):
    site, (counted, _, on_site) = case.site, LETTERS[case.site]
    uniform = (1, 0, 0) if rng.random() < 0.5 else (0.5, 0.3, 0.2)

    def coupling(least, most):
        return _pattern(rng, case.sites, rng.uniform(least, most), uniform)

    terms = {counted: coupling(-0.5, 0.5)} if span == 1 or rng.random() < 0.6 else {}
    if not conserves:
        terms[pick(rng, on_site[1:])] = coupling(0.4, 1)
    for distance in {1, span - 1} if span > 1 else ():
        gap, strength = " " + "I " * (distance - 1), coupling(0.6, 1.1) / distance
        if "spin-" in site:
            terms |= {f"Sx{gap}Sx": strength, f"Sy{gap}Sy": strength * (1 if conserves else 0.3)}
            if rng.random() < 0.25:  # breaks time reversal
                terms |= {f"Sx{gap}Sy": 0.3 * strength, f"Sy{gap}Sx": -0.3 * strength}
        else:
            hop = -strength / 2 * (np.exp(0.4j) if rng.random() < 0.25 else 1)
            flavours = ["_up", "_down"] if site == "spinful-fermion" else [""]
            letter, sign = ("b", 1) if site == "boson-2" else ("c", -1)
            for own in flavours:
                terms[f"{letter}dag{own}{gap}{letter}{own}"] = hop
                terms[f"{letter}{own}{gap}{letter}dag{own}"] = sign * hop.conj()
        if not case.is_free:
            is_local = site in ("boson-2", "spinful-fermion")
            terms[on_site[1] if is_local else f"{counted}{gap}{counted}"] = coupling(-0.5, 1.5)
    return terms


def _fields(rng, case):
    sites = case.sites
    shapes = [
        np.sin(2 * np.pi * np.arange(sites) / sites),
        np.where(np.arange(sites) < sites // 2, -1.0, 1.0),
        np.exp(-(((np.arange(sites) - sites / 2) / (1 + sites / 8)) ** 2)),
    ]
    varies = case.study in ("relax", "entropy_production", "fluctuation_theorem")
    varies = rng.random() < (0.9 if varies else 0.4 * (case.study == "correlations"))
    strength = varies * np.exp(rng.uniform(np.log(0.01), np.log(0.8)))
    beta = np.exp(rng.uniform(np.log(0.1), np.log(4))) * (rng.random() > 0.1 or not case.charges)
    fields = [beta * (1 + strength * pick(rng, shapes))]
    for _ in case.charges:
        mean, own = pick(rng, [0, rng.uniform(-1, 1)]), strength * (not beta or rng.random() < 0.5)
        fields.append(mean + own * pick(rng, shapes))
    return np.array(fields)


def _start(rng, case):
    dimension, sites = DIMENSIONS[case.site], case.sites
    if rng.random() < 0.55:
        lone = np.eye(1, sites, sites // 2, dtype=int)[0]
        return "product", pick(
            rng, [rng.integers(dimension, size=sites), np.arange(sites) % 2, lone]
        )
    if case.is_free:  # one particle, in a packet or on all sites
        packet = np.exp(
            -(((np.arange(sites) - rng.integers(sites)) / pick(rng, [1.5, sites])) ** 2)
        )
        return "wave", packet * np.exp(1j * rng.uniform(0, 2) * np.arange(sites))
    vector = rng.normal(size=(dimension**sites, 2)) @ [1, 1j]
    if "fermion" in case.site:  # a state has a definite parity
        vector *= [each.bit_count() % 2 for each in range(len(vector))]
    return "vector", vector


def _baths(rng, case):
    counted, (lowering, raising), _ = LETTERS[case.site]
    dephasing = (
        rng.permutation(case.sites)[: rng.integers(1, 4)].tolist(),
        {counted: rng.uniform(0.1, 1)},
    )
    if case.study != "steady_state" and rng.random() < 0.5:
        return [dephasing]
    rates = rng.uniform(0.2, 1, (2, 2))
    ends = [
        ([n], {lowering: a, raising: b})
        for n, (a, b) in zip((0, case.sites - 1), rates, strict=True)
    ]
    if not case.is_free and case.number % 3 == 0:  # a jump that is a sum of words
        ends.append(([0], {f"{lowering} I + I {lowering}": 0.3}))
    return ends + [dephasing] * (rng.random() < 0.3)


def _operator(rng, case, is_hermitian):
    counted, changing, on_site = LETTERS[case.site]
    words = on_site + ([] if case.is_free else [f"{counted} {counted}", f"{counted} I {counted}"])
    word = pick(rng, words if is_hermitian else changing)
    pattern = pick(rng, [[1.0], [1.0, -1.0]], [0.65, 0.35])
    return {
        word: np.resize(pattern, case.sites) if case.sites % len(pattern) else np.array(pattern)
    }


def _operators(rng, case):
    origin = pick(rng, [case.sites // 2 - 1, int(rng.integers(case.sites - 2))], [0.7, 0.3])
    if (kind := rng.random()) < 0.25:
        name = pick(rng, ["energy", "current", *case.charges])
        return name, name, origin + (name == "current")
    b = _operator(rng, case, is_hermitian=kind < 0.65)
    [(word, pattern)] = b.items()
    adjoint = {"S-": "S+", "c": "cdag", "b": "bdag", "c_down": "cdag_down", "cdag_up": "c_up"}
    adjoint |= {value: key for key, value in adjoint.items()}
    return {adjoint.get(word, word): pattern}, b, origin


def _choose_method(rng, case):
    kinds = {
        "steady_state": [1, 0, 0],
        "transport": [1, 0, 0],
        "thermodynamics": [1, 0, 0],
        "fluctuation_theorem": [0, 0.6, 0.4],
    }
    chances = kinds.get(case.study, [0.55, 0.45, 0] if case.is_free else [0.45, 0.38, 0.17])
    kind = pick(rng, [lt.Ensemble, lt.MPS, lt.Dense], chances)
    settings = {"order": 2} if rng.random() < 0.12 and kind is not lt.Dense else {}
    if kind is not lt.Dense and case.charges and rng.random() < 0.3:
        settings["symmetric"] = True
    if kind is lt.Ensemble:
        span = max(len(word.split()) for word in case.terms)
        least = 4 * DIMENSIONS[case.site] ** (2 * max(1, span // 2))
        settings["max_bond"] = max(least, pick(rng, [16, 24, 32] + [64] * (not case.is_free)))
    elif kind is lt.MPS:
        settings["max_bond"] = pick(rng, [6, 8, 12, 16, 24, 32])
        settings |= {"initial_bond": 4} if rng.random() < 0.5 else {}
        if "symmetric" not in settings and rng.random() < 0.08:
            settings["precision"] = "single"
    case.method = kind(**settings)
    if kind is not lt.Ensemble:
        case.options = {"samples": pick(rng, [6, 8, 12]), "seed": int(rng.integers(2**31))}
    if case.study == "relax" and rng.random() < 0.3:
        case.options["paired"] = kind is lt.Dense
    if kind is not lt.Dense:
        able = list(FORCED) if kind is lt.MPS else ["reference"]
        case.forced = [
            name for name in able if rng.random() < (0.15 if name == "reference" else 0.35)
        ]
