import { Child } from "../../hack/lab/child.ts";

export const simulate = (...args) =>
  new Child(["node_modules/.bin/tsx", "hack/sim/run.ts", ...args], {}).done;
