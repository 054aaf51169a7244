import { expect, test } from "vitest";
import { isLocalAddress } from "./local-addresses.ts";

const OWN = ["192.0.2.10", "2001:db8::10"];

test.each([
  "127.0.0.1",
  "127.9.9.9",
  "0.0.0.0",
  "169.254.169.254",
  "::1",
  "::",
  "0:0:0:0:0:0:0:1",
  "fe80::1",
  "fe80::1%eth0",
  "::ffff:127.0.0.1",
  "::ffff:7f00:1",
  "::ffff:a9fe:a9fe",
  "fd00:ec2::254",
  "192.0.2.10",
  "::ffff:192.0.2.10",
  "2001:db8:0::10",
])("%s is this machine's or link-local", (address) => {
  expect(isLocalAddress(address, OWN)).toBe(true);
});

test.each(["192.0.2.11", "10.0.0.1", "2001:db8::11", "::ffff:192.0.2.11", "example.com"])(
  "%s is not",
  (address) => {
    expect(isLocalAddress(address, OWN)).toBe(false);
  },
);
