!> Kinds, and the partition of a long vector that every O(n) pass shares.
!>
!> A tile fits the first-level cache. A chunk is a run of tiles that one thread sums in order.
!> Both depend on n alone, so a sum has the same bits for any number of threads. A single chunk
!> is summed without entering OpenMP, whose cost would show at small n.
module tiling
  use, intrinsic :: iso_c_binding, only: c_double, c_int64_t, c_int8_t
  implicit none (type, external)
  private
  public :: wp, ip, byte, tile_size, max_chunks, span, tile_span, chunk_count, chunk_tiles
  public :: window, entry_at

  integer, parameter :: wp = c_double, ip = c_int64_t, byte = c_int8_t
  integer(ip), parameter :: tile_size = 512  ! TILE_SIZE in nsbfgs/_native.py
  integer(ip), parameter :: max_chunks = 32, smallest_chunk = 64 * tile_size

  type :: span
    integer(ip) :: first, last
  end type span

contains

  pure type(span) function tile_span(n, tile)
    integer(ip), intent(in) :: n, tile

    tile_span = span((tile - 1) * tile_size + 1, min(n, tile * tile_size))
  end function tile_span

  pure integer(ip) function chunk_count(n)
    integer(ip), intent(in) :: n

    chunk_count = min(max_chunks, max(1_ip, n / smallest_chunk))
  end function chunk_count

  pure type(span) function chunk_tiles(n, chunk)
    integer(ip), intent(in) :: n, chunk
    integer(ip) :: tiles

    tiles = (n + tile_size - 1) / tile_size
    chunk_tiles = span((chunk - 1) * tiles / chunk_count(n) + 1, chunk * tiles / chunk_count(n))
  end function chunk_tiles

  !> Where a tile's entries are stored. A vector whose entries are all equal may hold just one
  !> tile, which stays in the cache.
  pure type(span) function window(vector, rows)
    real(wp), intent(in) :: vector(:)
    type(span), intent(in) :: rows

    window%last = min(rows%last, size(vector, kind=ip))
    window%first = window%last - (rows%last - rows%first)
  end function window

  !> Entry i of such a vector.
  pure real(wp) function entry_at(vector, i)
    real(wp), intent(in) :: vector(:)
    integer(ip), intent(in) :: i

    entry_at = vector(min(i, size(vector, kind=ip)))
  end function entry_at

end module tiling
