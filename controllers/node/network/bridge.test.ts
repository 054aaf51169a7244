import { expect, test } from "vitest";
import { systemClock } from "../../../system/clock.ts";
import { Engine } from "../runtime/docker/engine.ts";
import { ensureBridge } from "./bridge.ts";

test.each([
  [47, {}, false],
  [48, {}, true],
  [48, { "com.docker.network.bridge.gateway_mode_ipv4": "nat-unprotected" }, false],
])(
  "on API 1.%i, a network with the options %j is walled off: %s",
  async (apiMinor, Options, expected) => {
    const network = {
      Options,
      Labels: { "orchctl.dev/plan": JSON.stringify({ plot: {} }) },
      IPAM: { Config: [{ Gateway: "127.0.0.1" }] },
    };
    const engine = Object.assign(new Engine(systemClock, "unix:///nowhere"), {
      call: async () => network,
      facts: async () => ({ apiMinor }),
    });
    expect((await ensureBridge(engine, { agentId: "a", mode: "managed" })).walledOff).toBe(
      expected,
    );
  },
);
