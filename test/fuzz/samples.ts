const version2 = (family: number, length: number) =>
  Buffer.concat([
    Buffer.from('\r\n\r\n\0\r\nQUIT\n'),
    Buffer.of(0x21, family, 0, length),
    Buffer.alloc(length, 9),
  ]);

export const PROXY_HEADERS = [
  Buffer.from('PROXY TCP4 192.0.2.1 192.0.2.2 1000 3250\r\n'),
  Buffer.from('PROXY TCP6 ::ffff:192.0.2.1 2001:db8::2 1000 3250\r\n'),
  Buffer.from('PROXY TCP6 ::ffff:1:ffff:192.0.2.1 2001:db8::2 1000 3250\r\n'),
  Buffer.from('PROXY UNKNOWN\r\n'),
  version2(0x11, 12),
  version2(0x21, 40),
];
