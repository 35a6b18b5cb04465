-- Writes to the ledger, which is the hash KEYS[1], and tells those who listen. Returns the epoch and
-- the count, and whether a listener could not be told. `docs/format/servers.md` has the layout.
local channel, envelope, notice, new_epoch, retention, ids, holds, releases = unpack(ARGV)
local function number(bytes, at)
  local low, high = struct.unpack('<I4I4', bytes, at)
  return high * 2^32 + low
end
local function bytes(n) return struct.pack('<I4I4', n % 2^32, math.floor(n / 2^32)) end
-- A bucket is named by the two highest bytes of its ids.
local fields = {'head'}
for at = 1, #ids, 8 do fields[#fields + 1] = ids:sub(at + 6, at + 7) end
local found = redis.pcall('HMGET', KEYS[1], unpack(fields))
if found.err and not found.err:find('WRONGTYPE') then return found end
local head = found[1]
if not head or #head < 24 or #head % 16 ~= 8 or number(head, 1) == 0 or number(head, 9) >= 2^52 then
  if found.err or redis.call('EXISTS', KEYS[1]) == 1 then redis.call('UNLINK', KEYS[1]) end
  head, found = new_epoch .. bytes(0) .. bytes(0), {}
end
local epoch, before, floor = head:sub(1, 8), head:sub(9, 16), head:sub(17, 24)
local total = number(before, 1) + #ids / 8
local count, oldest, buckets = bytes(total), total - tonumber(retention), {}
for place = 2, #fields do
  local id, field = ids:sub(8 * place - 15, 8 * place - 8), fields[place]
  if id == string.rep('\255', 8) then floor = count end
  local bucket = buckets[field] or found[place] or bytes(0)
  if #bucket % 16 ~= 8 then bucket = before end
  -- Its floor, and then its lines, oldest first.
  local first = 9
  while first < #bucket and number(bucket, first + 8) <= oldest do first = first + 16 end
  bucket = bucket:sub(first - 8)
  local at = bucket:find(id, 9, true)
  if at and at % 16 == 9 then bucket = bucket:sub(1, at - 1) .. bucket:sub(at + 16) end
  buckets[field] = bucket .. id .. count
end
local released, parts = {}, {epoch, count, floor}
for at = 1, #releases, 16 do released[releases:sub(at, at + 15)] = true end
for at = 25, #head, 16 do
  local hold = head:sub(at, at + 15)
  if not released[hold] then parts[#parts + 1] = hold end
end
local changes = {'head', table.concat(parts) .. holds}
for field, bucket in pairs(buckets) do
  changes[#changes + 1] = field
  changes[#changes + 1] = bucket
end
redis.call('HSET', KEYS[1], unpack(changes))
local stamp = epoch .. count
if ids == '' or type(redis.pcall('PUBLISH', channel, envelope .. stamp .. before .. notice)) == 'number' then
  return {stamp, 0}
end
return {stamp, (redis.pcall('PUBSUB', 'NUMSUB', channel)[2] or 0) > 0 and 1 or 0}
