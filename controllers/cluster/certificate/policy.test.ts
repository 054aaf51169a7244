import { describe, expect, test } from "vitest";
import { issueCertificate, makeAuthority } from "../../../api/server/https/issue.ts";
import { statusFor } from "./certificates.ts";
import { holdingOf, issuedMark, waitAfter } from "./policy.ts";
import { hostsWanted } from "./wanted.ts";

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

describe("after failures", () => {
  const refusal = { message: "", isRefusal: true };

  test("no hour has five tries, and in the end a day has one", () => {
    const times = [0];
    for (let failures = 1; failures < 50; failures++) {
      times.push(times.at(-1) + waitAfter({ failures, refusals: failures }, refusal));
    }
    expect(times.slice(4).every((time, i) => time - times[i] > HOUR)).toBe(true);
    expect(waitAfter({ failures: 50, refusals: 1 }, refusal)).toBe(60_000);
    expect(waitAfter({ failures: 50, refusals: 50 }, refusal)).toBe(DAY);
  });

  test("the authority's own wait counts if it is longer", () => {
    expect(waitAfter({ failures: 1, refusals: 1 }, { ...refusal, retryAfterMs: 3 * HOUR })).toBe(
      3 * HOUR,
    );
    expect(waitAfter({ failures: 1, refusals: 1 }, { ...refusal, retryAfterMs: 1 })).toBe(60_000);
  });

  test("a change of the hosts ends the wait", () => {
    const failed = { phase: "Failed", goal: "a", failures: 3, retryAt: "2100-01-01T00:00:00Z" };
    expect(statusFor(failed, { state: "empty" }, "a", 0)).toEqual(failed);
    expect(statusFor(failed, { state: "empty" }, "b", 0)).toEqual({ phase: "Ordering", goal: "b" });
  });
});

describe("a Secret", async () => {
  const now = Date.UTC(2030, 0);
  const { cert } = await issueCertificate(await makeAuthority(now), ["a.test"], now, 89 * DAY);
  const secret = (data, mark?) => ({
    metadata: { annotations: { "orchctl.dev/acme-issued": mark } },
    data: Object.fromEntries(Object.entries<string>(data).map(([key, text]) => [key, btoa(text)])),
  });
  const ours = secret({ "tls.crt": cert }, issuedMark(cert, "https://ca"));

  test.each([
    ["that is missing", undefined, "empty"],
    ["with empty keys", secret({ "tls.crt": "", "tls.key": "" }), "empty"],
    ["with the user's certificate", secret({ "tls.crt": cert }), "supplied"],
    [
      "that the user has changed",
      secret({ "tls.crt": "theirs" }, issuedMark(cert, "https://ca")),
      "supplied",
    ],
    ["with something else", secret({ password: "x" }), "supplied"],
  ])("%s (%#)", (_, given, state) => {
    expect(holdingOf(given, ["a.test"], "https://ca").state).toBe(state);
  });

  test("of ours is renewed after two thirds of its life, or at once if it no longer fits", () => {
    expect(holdingOf(ours, ["a.test"], "https://ca").renewAt).toBe(now + 59 * DAY);
    expect(holdingOf(ours, ["a.test", "b.test"], "https://ca").renewAt).toBe(0);
    expect(holdingOf(ours, ["a.test"], "https://other").renewAt).toBe(0);
  });
});

describe("the hosts of a Secret", () => {
  const ingress = (hosts, tls?, annotations = { "orchctl.dev/acme": "true" }) => ({
    metadata: { annotations },
    spec: { rules: hosts.map((host) => ({ host })), tls },
  });

  test.each([
    [[ingress(["a.test", "b.test"])], "acme.a.test", ["a.test"]],
    [[ingress(["a.test"], [{ hosts: ["a.test"] }])], "acme.a.test", ["a.test"]],
    [[ingress(["b.test", "*.a.test", undefined], [{ secretName: "s" }])], "s", ["b.test"]],
    [
      [ingress(["b.test"], [{ secretName: "s" }]), ingress(["a.test"], [{ secretName: "s" }])],
      "s",
      ["a.test", "b.test"],
    ],
    [[ingress(["a.test"], [{ secretName: "own" }], {}), ingress(["a.test"])], "acme.a.test", []],
    [
      [ingress(["a.test"]), ingress(["a.test"], [{ secretName: "own" }], {})],
      "acme.a.test",
      ["a.test"],
    ],
    [[ingress(["x.a.test"], [{ hosts: ["*.a.test"], secretName: "own" }])], "acme.x.a.test", []],
    [
      [ingress(["a.test"], [{ secretName: "s" }], { "kubernetes.io/tls-acme": "true" })],
      "s",
      ["a.test"],
    ],
    [
      [
        ingress(["a.test"], [{ secretName: "s" }], {
          "cert-manager.io/issuer": "x",
          "orchctl.dev/acme": "false",
        }),
      ],
      "s",
      [],
    ],
  ])("case %#", (ingresses, name, expected) =>
    expect(hostsWanted(ingresses, name)).toEqual(expected),
  );
});
