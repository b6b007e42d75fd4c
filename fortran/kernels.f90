!> Vectorized loops over one tile of a few columns. All O(n m) work goes through these.
module kernels
  use tiling, only: wp, ip, tile_size
  use storage, only: pk
  implicit none (type, external)
  private
  public :: inner_product, add_multiple, column_products, add_columns, euclidean_norm
  public :: add_products, add_two_products, add_gram, add_combination

contains

  !> Several sums run side by side, since each addition must wait for the last of its own.
  pure real(wp) function inner_product(u, v) result(total)
    real(wp), contiguous, intent(in) :: u(:), v(:)
    integer(ip) :: quarter, i
    real(wp) :: a, b, c, d

    quarter = size(u, kind=ip) / 16 * 4
    a = 0
    b = 0
    c = 0
    d = 0
    do i = 1, quarter
      a = a + u(i) * v(i)
      b = b + u(quarter + i) * v(quarter + i)
      c = c + u(2 * quarter + i) * v(2 * quarter + i)
      d = d + u(3 * quarter + i) * v(3 * quarter + i)
    end do
    total = (a + b) + (c + d)
    do i = 4 * quarter + 1, size(u, kind=ip)
      total = total + u(i) * v(i)
    end do
  end function inner_product

  pure subroutine add_multiple(factor, u, total)
    real(wp), intent(in) :: factor
    real(wp), contiguous, intent(in) :: u(:)
    real(wp), contiguous, intent(inout) :: total(:)

    total = total + factor * u
  end subroutine add_multiple

  !> The products of a vector with the chosen columns. Four at a time share its loads.
  pure function column_products(a, chosen, vector) result(products)
    real(wp), contiguous, intent(in) :: a(:, :), vector(:)
    integer(ip), intent(in) :: chosen(:)
    real(wp) :: products(size(chosen)), partial(4)
    integer(ip) :: j(4), i, k

    do k = 1, size(chosen, kind=ip) - 3, 4
      j = chosen(k:k + 3)
      partial = 0
      do i = 1, size(vector, kind=ip)
        partial = partial + vector(i) * [a(i, j(1)), a(i, j(2)), a(i, j(3)), a(i, j(4))]
      end do
      products(k:k + 3) = partial
    end do
    do k = size(chosen, kind=ip) / 4 * 4 + 1, size(chosen, kind=ip)
      products(k) = inner_product(a(:size(vector), chosen(k)), vector)
    end do
  end function column_products

  !> total += the chosen columns times these weights.
  pure subroutine add_columns(a, chosen, weights, total)
    real(wp), contiguous, intent(in) :: a(:, :)
    integer(ip), intent(in) :: chosen(:)
    real(wp), intent(in) :: weights(:)
    real(wp), contiguous, intent(inout) :: total(:)
    real(wp) :: w(4)
    integer(ip) :: j(4), n, i, k

    n = size(total, kind=ip)
    do k = 1, size(chosen, kind=ip) - 3, 4
      j = chosen(k:k + 3)
      w = weights(k:k + 3)
      !$omp simd
      do i = 1, n
        total(i) = total(i) + (w(1) * a(i, j(1)) + w(2) * a(i, j(2))) &
                   + (w(3) * a(i, j(3)) + w(4) * a(i, j(4)))
      end do
    end do
    do k = size(chosen, kind=ip) / 4 * 4 + 1, size(chosen, kind=ip)
      call add_multiple(weights(k), a(:n, chosen(k)), total)
    end do
  end subroutine add_columns

  !> Free of overflow and underflow. It is NaN or infinite if an entry is.
  pure real(wp) function euclidean_norm(u) result(norm)
    real(wp), contiguous, intent(in) :: u(:)
    real(wp) :: largest

    norm = sqrt(inner_product(u, u))
    if (norm < 1e-140_wp .or. norm > huge(norm)) then  ! the squares left the range
      largest = maxval(abs(u))
      if (largest > 0) norm = largest * sqrt(sum((u / largest)**2))
    end if
  end function euclidean_norm

  !> sums += vectors' columns over the first `rows` rows, for three vectors.
  !> Four columns at a time fill the registers with sums. They lie `apart`, so that each of the four
  !> streams of memory runs on into the next column, as the processor's prefetch expects.
  pure subroutine add_products(rows, vectors, columns, sums)
    integer(ip), intent(in) :: rows
    real(wp), intent(in) :: vectors(tile_size, 3)
    real(pk), contiguous, intent(in) :: columns(:, :)
    real(wp), contiguous, intent(inout) :: sums(:, :)
    real(wp) :: partial(3, 4)
    integer(ip) :: count, apart, i, j

    count = size(columns, 2, ip)
    apart = count / 4
    do j = 1, apart
      partial = 0
      do i = 1, rows
        partial(:, 1) = partial(:, 1) + vectors(i, :) * columns(i, j)
        partial(:, 2) = partial(:, 2) + vectors(i, :) * columns(i, j + apart)
        partial(:, 3) = partial(:, 3) + vectors(i, :) * columns(i, j + 2 * apart)
        partial(:, 4) = partial(:, 4) + vectors(i, :) * columns(i, j + 3 * apart)
      end do
      sums(:, j:4 * apart:apart) = sums(:, j:4 * apart:apart) + partial
    end do
    do j = 4 * apart + 1, count, 2
      partial = 0
      do i = 1, rows
        partial(:, 1) = partial(:, 1) + vectors(i, :) * columns(i, j)
        partial(:, 2) = partial(:, 2) + vectors(i, :) * columns(i, min(j + 1, count))
      end do
      sums(:, j) = sums(:, j) + partial(:, 1)
      if (j < count) sums(:, j + 1) = sums(:, j + 1) + partial(:, 2)
    end do
  end subroutine add_products

  !> The same for the first two vectors alone, which leaves registers for five columns.
  pure subroutine add_two_products(rows, vectors, columns, sums)
    integer(ip), intent(in) :: rows
    real(wp), intent(in) :: vectors(tile_size, 2)
    real(pk), contiguous, intent(in) :: columns(:, :)
    real(wp), contiguous, intent(inout) :: sums(:, :)
    real(wp) :: partial(2, 5)
    integer(ip) :: count, apart, i, j

    count = size(columns, 2, ip)
    apart = count / 5
    do j = 1, apart
      partial = 0
      do i = 1, rows
        partial(:, 1) = partial(:, 1) + vectors(i, :) * columns(i, j)
        partial(:, 2) = partial(:, 2) + vectors(i, :) * columns(i, j + apart)
        partial(:, 3) = partial(:, 3) + vectors(i, :) * columns(i, j + 2 * apart)
        partial(:, 4) = partial(:, 4) + vectors(i, :) * columns(i, j + 3 * apart)
        partial(:, 5) = partial(:, 5) + vectors(i, :) * columns(i, j + 4 * apart)
      end do
      sums(:2, j:5 * apart:apart) = sums(:2, j:5 * apart:apart) + partial
    end do
    do j = 5 * apart + 1, count
      partial(:, 1) = 0
      do i = 1, rows
        partial(:, 1) = partial(:, 1) + vectors(i, :) * columns(i, j)
      end do
      sums(:2, j) = sums(:2, j) + partial(:, 1)
    end do
  end subroutine add_two_products

  !> The lower triangle of gram += columns' diag(weights) columns.
  pure subroutine add_gram(weights, columns, gram)
    real(wp), contiguous, intent(in) :: weights(:)
    real(pk), contiguous, intent(in) :: columns(:, :)
    real(wp), contiguous, intent(inout) :: gram(:, :)
    real(wp) :: vectors(tile_size, 3), sums(3, size(columns, 2))
    integer(ip) :: rows, first, last, j

    rows = size(weights, kind=ip)
    do last = size(columns, 2, ip), 1, -3
      first = max(1_ip, last - 2)
      do j = 1, 3
        vectors(:rows, j) = weights * columns(:rows, min(first + j - 1, last))
      end do
      sums(:, :last) = 0
      call add_products(rows, vectors, columns(:, :last), sums)
      gram(first:last, :last) = gram(first:last, :last) + sums(:last - first + 1, :last)
    end do
  end subroutine add_gram

  !> total += columns coefficients. Ten columns to a sweep keep ten streams of memory busy.
  pure subroutine add_combination(columns, coefficients, total)
    real(pk), contiguous, intent(in) :: columns(:, :)
    real(wp), contiguous, intent(in) :: coefficients(:)
    real(wp), contiguous, intent(inout) :: total(:)
    integer(ip) :: rows, grouped, j

    rows = size(total, kind=ip)
    grouped = size(coefficients, kind=ip) / 10 * 10
    associate (c => coefficients, a => columns)
      do j = 1, grouped, 10
        total = total + c(j) * a(:rows, j) + c(j + 1) * a(:rows, j + 1) &
                + c(j + 2) * a(:rows, j + 2) + c(j + 3) * a(:rows, j + 3) &
                + c(j + 4) * a(:rows, j + 4) + c(j + 5) * a(:rows, j + 5) &
                + c(j + 6) * a(:rows, j + 6) + c(j + 7) * a(:rows, j + 7) &
                + c(j + 8) * a(:rows, j + 8) + c(j + 9) * a(:rows, j + 9)
      end do
      do j = grouped + 1, size(c, kind=ip) - 1, 2
        total = total + c(j) * a(:rows, j) + c(j + 1) * a(:rows, j + 1)
      end do
      j = size(c, kind=ip)
      if (mod(j, 2_ip) == 1) total = total + c(j) * a(:rows, j)
    end associate
  end subroutine add_combination

end module kernels
