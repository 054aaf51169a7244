import { expect, test } from "vitest";
import { merged } from "./merge.ts";

const secret = (value) => ({
  apiVersion: "v1",
  kind: "Secret",
  type: "kubernetes.io/tls",
  metadata: { name: "tls" },
  data: { "tls.crt": value, "tls.key": value },
});

test("an empty TLS Secret keeps the certificate that has been put in it, and a full one replaces that", () => {
  const live = { ...merged(secret(""), undefined), data: secret("YQ==").data };
  expect(merged(secret(""), live)).toEqual(live);
  expect(merged(secret("Yg=="), live).data).toEqual(secret("Yg==").data);
});
