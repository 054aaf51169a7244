import { expect, test } from "vitest";
import { awaitedBy } from "./tunnels.ts";

const node = (name, encryption, wireguard?, { ready = "True", network = "Managed" } = {}) => ({
  metadata: { name },
  spec: { encryption },
  status: {
    wireguard,
    conditions: [
      { type: "Ready", status: ready },
      { type: "NetworkReady", reason: network },
    ],
  },
});
const key = { publicKey: "k" };
const self = node("a", "WhenAllCan", key);

test.each([
  ["has no key", node("b", "WhenAllCan"), ["b"]],
  ["has yet to be told", node("b", undefined), ["b"]],
  ["has its key", node("b", "WhenAllCan", key), []],
  ["is lost", node("b", "WhenAllCan", undefined, { ready: "Unknown" }), []],
  ["has no tunnels", node("b", "WhenAllCan", undefined, { network: "Unmanaged" }), []],
  ["never had plain ones", node("b", "Required"), []],
])("beside a node that %s, the switch waits or not", (_, other, awaited) => {
  expect(awaitedBy(self, [self, other])).toEqual(awaited);
});

test("nobody goes back to plain once a node has switched, and a new node never starts so", () => {
  const lacking = node("b", "WhenAllCan");
  expect(
    awaitedBy(self, [self, lacking, node("c", "WhenAllCan", { ...key, active: true })]),
  ).toEqual([]);
  expect(awaitedBy(node("new", "Required"), [self, lacking])).toEqual([]);
});
