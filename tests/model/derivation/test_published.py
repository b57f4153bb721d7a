"""The published models, against events and an R0 that are worked out by hand."""

import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, special

import hivstoch as hs
from hivstoch.analysis.stability.next_generation import r0
from hivstoch.model.flatten import flatten
from tests.model.derivation.rates import assert_events
from tests.support import ROOT

FOLDER = ROOT / "scenarios" / "published"
NAMES = sorted(path.stem for path in FOLDER.glob("*.toml"))
OTHER = {"f": "m", "m": "f"}


def moves(text):
    """{move: rate} from text such as "S -> I: beta*S*I; I ->: mu*I"."""
    return {k.strip(): v.strip() for k, v in (part.split(":") for part in text.split(";"))}


def deaths(rate, keys):
    return {f"{key} ->": f"{rate}*{key}" for key in keys.split()}


def granich_events():
    found = deaths("mu", "S I1 I2 I3 A1 A2 A3") | moves("I4 ->: (mu+rho)*I4; A4 ->: (mu+sigma)*A4")
    found |= moves("-> S: beta*(S+I); S -> I1: lambda0*exp(-alpha*(I/(S+I))**n)*S*J/(S+I)")
    for k in range(1, 5):
        found |= {f"I{k} -> A{k}": f"tau*I{k}", f"A{k} -> I{k}": f"phi*A{k}"}
    for k in range(1, 4):
        found |= {f"I{k} -> I{k + 1}": f"rho*I{k}", f"A{k} -> A{k + 1}": f"sigma*A{k}"}
    return found, {"U": "I1+I2+I3+I4", "A": "A1+A2+A3+A4", "I": "U+A", "J": "U+epsilon*A"}


def garnett_events():
    found = {}
    for s, o in OTHER.items():
        mixed = f"(ch*Y{o}h + cl*Y{o}l)/(ch*(X{o}h+Y{o}h) + cl*(X{o}l+Y{o}l))"
        for k, share in [("h", "share"), ("l", "(1-share)")]:
            met = f"((1-epsilon)*Y{o}{k}/(X{o}{k}+Y{o}{k}) + epsilon*{mixed})"
            found |= {
                f"-> X{s}{k}": f"{share}*B",
                f"X{s}{k} -> Y{s}{k}": f"b{s}*c{k}*{met}*X{s}{k}",
            }
            found |= deaths("mu", f"X{s}{k}") | deaths("(mu+gamma)", f"Y{s}{k}")
    return found, {}


EVENTS = {
    "anderson-1986": (
        moves("-> X: B; X -> Y: beta*c*X*Y/(X+Y+A+Z); Y -> A: p*v*Y; Y -> Z: (1-p)*v*Y")
        | deaths("mu", "X Y Z")
        | deaths("(mu+d)", "A"),
        {},
    ),
    "anderson-1988": (
        moves("-> N: nu*(X + epsilon*Y); N ->: mu*X; -> Y: beta*c*X*Y/N; Y + N ->: (mu+alpha)*Y"),
        {"X": "N-Y"},
    ),
    "blower-2000": (
        moves(
            """-> X: pi; X ->: mu*X; X -> YRU: c*X*(bRU*YRU + bRT*YRT)/N;
            X -> YSU: c*X*(bSU*(YSU + pU*YRU) + bST*(YST + pT*YRT))/N;
            YSU -> YST: sS*YSU; YST -> YSU: gS*YST; YST -> YRT: r*YST;
            YRU -> YSU: q*YRU; YRU -> YRT: e*sR*YRU; YRT -> YRU: gR*YRT"""
        )
        | {f"Y{k} ->": f"(mu+v{k})*Y{k}" for k in ("SU", "ST", "RU", "RT")},
        {"N": "X+YSU+YST+YRU+YRT"},
    ),
    "cai-2009": (
        moves("-> S: mu*K; S -> I: c*beta*S*(I+b*J); I -> J: k1*I; J -> I: alpha*J; J -> A: k2*J")
        | deaths("mu", "S I J")
        | deaths("(mu+d)", "A"),
        {},
    ),
    "epp-2002": (
        moves("-> X: (1-f)*E; -> Z: f*E; Z -> Y: r*Y*Z/N; Y ->: mu*Y + Y/survival")
        | deaths("mu", "X Z"),
        {"N": "X+Y+Z", "f": "1/(1 + (1-f0)/f0*exp(phi*(1-f0-X/N)))"},
    ),
    "garnett-anderson-1993": garnett_events(),
    "granich-2009": granich_events(),
    "kretzschmar-dietz-1998": (
        moves(
            """-> X0: nu; 2 X0 -> P00: rho*X0*X0/(2*X); 2 X1 -> P11: rho*X1*X1/(2*X);
            X0 + X1 -> P01: (1-h)*rho*X0*X1/X; X0 + X1 -> P11: h*rho*X0*X1/X; P01 -> P11: phi*h*P01;
            P00 -> 2 X0: sigma*P00; P01 -> X0 + X1: sigma*P01; P11 -> 2 X1: sigma*P11;
            P00 -> X0: 2*mu*P00; P01 -> X0: mu*P01; P01 -> X1: mu*P01; P11 -> X1: 2*mu*P11"""
        )
        | deaths("mu", "X0 X1"),
        {"X": "X0+X1"},
    ),
    "perelson-1993": (
        moves(
            """-> T: s + r*T; T ->: muT*T + r*T*(T+T1+T2)/Tmax; T + V -> T1: k1*T*V;
            T1 ->: muT*T1; T1 -> T2: k2*T1; T2 ->: mub*T2; -> V: N*mub*T2; V ->: muV*V"""
        ),
        {},
    ),
    "sica-2017": (
        moves(
            """-> S: Lambda; S -> I: beta*S*(I + etaC*C + etaA*A)/(S+I+C+A); I -> C: phi*I;
            I -> A: rho*I; C -> I: omega*C; A -> I: alpha*A; A ->: (mu+d)*A"""
        )
        | deaths("mu", "S I C"),
        {},
    ),
    "tripathi-2007": (
        moves(
            """-> S: Q0; S -> I1: S*(beta1*I1 + beta2*I2)/(S+I1+I2+A); I1 -> I2: theta*I1;
            I1 -> A: delta*I1; I2 -> A: delta*I2; A ->: (d+alpha)*A"""
        )
        | deaths("d", "S I1 I2"),
        {},
    ),
}
NOTES = {"anderson-1988": 2, "kretzschmar-dietz-1998": 1, "perelson-1993": 3}


def radius(matrix):
    return max(abs(np.linalg.eigvals(matrix)))


def blower_r0(p):
    """From the years that a new case of each strain spends as SU, ST, RU and RT."""
    flows = np.array([[0, p.sS, 0, 0], [p.gS, 0, 0, p.r], [p.q, 0, 0, p.e * p.sR], [0, 0, p.gR, 0]])
    leaving = flows.sum(axis=1) + p.mu + [p.vSU, p.vST, p.vRU, p.vRT]
    years = np.linalg.inv(np.diag(leaving) - flows)[[0, 2]]
    passed_on = [[p.bSU, 0], [p.bST, 0], [p.pU * p.bSU, p.bRU], [p.pT * p.bST, p.bRT]]
    return p.c * radius(years @ passed_on)


def garnett_r0(p):
    """Per generation: the geometric mean of the two directions."""
    partners = np.array([p.ch, p.cl])
    offered = partners * [p.share, 1 - p.share]
    mixing = (1 - p.epsilon) * np.eye(2) + p.epsilon * offered / offered.sum()
    return np.sqrt(p.bf * p.bm) * radius(partners[:, None] * mixing) / (p.gamma + p.mu)


def granich_r0(p):
    """The years spent in each stage, untreated and treated, follow from those in the last."""
    leaving = [[p.rho + p.tau + p.mu, -p.phi], [-p.tau, p.sigma + p.phi + p.mu]]
    entering, infectious_years = np.array([1.0, 0]), 0
    for _ in range(4):
        years = np.linalg.solve(leaving, entering)
        infectious_years += years @ [1, p.epsilon]
        entering = years * [p.rho, p.sigma]
    return p.lambda0 * infectious_years


def pairs_r0(p):
    """A case starts in a pair, and infects each later partner with the same chance."""
    outlives_pair = (p.sigma + p.mu) / (p.sigma + 2 * p.mu)
    again = outlives_pair * p.rho / (p.rho + p.mu)
    infects = p.h + (1 - p.h) * p.phi * p.h / (p.phi * p.h + p.sigma + 2 * p.mu)
    return infects * again / (1 - again)


def perelson_r0(p):
    cells = max(np.roots([-p.r / p.Tmax, p.r - p.muT, p.s]))
    return p.k2 / (p.k2 + p.muT) * p.N * p.k1 * cells / (p.k1 * cells + p.muV)


def weibull_r0(p):
    scale = p.survival / special.gamma(1.5)
    return p.r * p.f0 * integrate.quad(lambda a: np.exp(-p.mu * a - (a / scale) ** 2), 0, 200)[0]


def sica_r0(p):
    in_c, in_a = p.phi / (p.omega + p.mu), p.rho / (p.alpha + p.mu + p.d)  # for each year in I
    dying = p.mu * (1 + in_c) + (p.mu + p.d) * in_a
    return p.beta * (1 + p.etaC * in_c + p.etaA * in_a) / dying


def cai_r0(p):
    in_j = p.k1 / (p.mu + p.k2 + p.alpha)  # for each year in I
    return p.c * p.beta * p.K * (1 + p.b * in_j) / (p.mu + (p.mu + p.k2) * in_j)


R0 = {
    "anderson-1986": lambda p: p.beta * p.c / (p.v + p.mu),
    "anderson-1988": lambda p: p.beta * p.c / (p.mu + p.alpha),
    "blower-2000": blower_r0,
    "cai-2009": cai_r0,
    "epp-2002": lambda p: p.r * p.f0 / (p.mu + 1 / p.survival),
    "epp-2002-weibull": weibull_r0,
    "garnett-anderson-1993": garnett_r0,
    "granich-2009": granich_r0,
    "kretzschmar-dietz-1998": pairs_r0,
    "perelson-1993": perelson_r0,
    "sica-2017": sica_r0,
    "tripathi-2007": lambda p: (
        (p.beta1 + p.beta2 * p.theta / (p.delta + p.d)) / (p.theta + p.delta + p.d)
    ),
}


@pytest.mark.parametrize("name", EVENTS)
def test_events(name):
    scenario = hs.load(FOLDER / f"{name}.toml")
    expected, definitions = EVENTS[name]
    assert_events(scenario, expected, **definitions)
    assert len(scenario.notes) == NOTES.get(name, 0)


@pytest.mark.parametrize("name", NAMES)
def test_r0(name):
    scenario = hs.load(FOLDER / f"{name}.toml")
    expected = R0[name](SimpleNamespace(**scenario.parameters))
    assert r0(flatten(scenario)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_each_is_listed_with_its_source_and_the_origin_of_its_values(name):
    document = tomllib.loads((FOLDER / f"{name}.toml").read_text("utf-8"))
    assert f"({name.split('-')[-2 if name.endswith('weibull') else -1]})" in document["source"]
    assert any(word in document["about"] for word in ("illustrative", "JWS Online", "BioModels"))
    assert f"`{name}`" in (FOLDER / "README.md").read_text("utf-8")
    assert name in EVENTS or "events" in document
