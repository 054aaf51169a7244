import { beforeAll } from "vitest";
import { runtimeOn } from "../support/docker-runtime.ts";
import { Docker, useLab } from "../support/lab.ts";
import { runtimeContract } from "../support/runtime-contract.ts";

const lab = useLab();
let host;
beforeAll(async () => void ({ host } = await Docker.on(await lab.host("h1"))));

runtimeContract(() => runtimeOn(host), { image: "busybox" });
