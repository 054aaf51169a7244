import type { Credential } from "../wire/node-calls.ts";
import { Client } from "./client.ts";

export async function createJoinToken(
  client: Client,
  expirationSeconds: number | undefined,
): Promise<string> {
  const body = { spec: { expirationSeconds } };
  return (await client.request<Credential>({ method: "POST", path: "/join-tokens", body })).token;
}
