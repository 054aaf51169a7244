import { readFileSync } from "node:fs";
import { isIP } from "node:net";
import type { Command } from "commander";
import { type AcmeSettings, LETS_ENCRYPT } from "../controllers/cluster/certificate/settings.ts";
import type { IngressSettings } from "../controllers/node/routes/edge-controller.ts";
import type { Address } from "../system/listen.ts";
import { badUsage } from "./exit.ts";
import { checked, parsed, path } from "./flag-parsers.ts";
import { address } from "./flags.ts";

// The flags of the Ingress, and of its certificates.

export interface IngressFlags {
  ingressHttp: Address;
  ingressHttps: Address;
  trustedProxies?: string[];
}

function isRange(text: string): boolean {
  const [, ip = "", bits = "0"] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  return isIP(ip) > 0 && Number(bits) <= (isIP(ip) === 4 ? 32 : 128);
}

export function withIngressFlags(command: Command): Command {
  return command
    .addOption(
      parsed(
        "--ingress-http <host:port>",
        "where Ingresses are served, once there are any",
        address,
        "[::]:80",
      ),
    )
    .addOption(
      parsed("--ingress-https <host:port>", "where they are served with TLS", address, "[::]:443"),
    )
    .option(
      "--trusted-proxies <ranges>",
      "the proxies in front of this node, whose X-Forwarded-* headers are believed",
      checked<string[]>(
        (value, earlier = []) => [...earlier, ...value.split(",").map((each) => each.trim())],
        (ranges) => ranges.every(isRange),
        "addresses or ranges, such as 10.0.0.0/8,2001:db8::/32",
      ),
    );
}

export function ingressOf(flags: IngressFlags): IngressSettings {
  const { ingressHttp: http, ingressHttps: https, trustedProxies = [] } = flags;
  return { http, https, trustedProxies };
}

export interface AcmeFlags {
  acmeEmail?: string;
  acmeDirectory?: string;
  acmeCa?: string;
}

export function withAcmeFlags(command: Command): Command {
  return command
    .option(
      "--acme-email <address>",
      "obtain certificates for Ingresses that ask, which accepts the authority's terms of service",
      checked(String, (email) => /^[^\s@,?]+@[^\s@,?]+$/.test(email), "an email address"),
    )
    .option(
      "--acme-directory <url>",
      "another ACME authority than Let's Encrypt",
      checked(String, (url) => URL.parse(url)?.protocol === "https:", "an https URL"),
    )
    .option("--acme-ca <file>", "a certificate to trust that directory by", path);
}

export function acmeOf({ acmeEmail, acmeDirectory, acmeCa }: AcmeFlags): AcmeSettings | undefined {
  if (acmeEmail !== undefined) {
    const ca = acmeCa === undefined ? undefined : readCertificate(acmeCa);
    return { email: acmeEmail, directory: acmeDirectory ?? LETS_ENCRYPT, ca };
  }
  if ((acmeDirectory ?? acmeCa) === undefined) return undefined;
  throw badUsage("--acme-directory and --acme-ca need --acme-email");
}

function readCertificate(file: string): string {
  const pem = readFileSync(file, "utf8");
  if (pem.includes("-----BEGIN CERTIFICATE-----")) return pem;
  throw badUsage(`--acme-ca must be a certificate in PEM, and ${file} is not`);
}
